"""Workers are killed, stopped and poisoned. Nothing is lost, and nothing takes effect twice."""

import os
import signal
import threading

import psutil
import pytest

from tests.support.handlers import event
from tests.support.servers import is_running, wait_for


def paused_handler(stack):
    """The process whose handler is waiting at the gate."""
    marker = wait_for(lambda: next(stack.folder.glob("waiting-*"), None))
    marker.unlink()
    return psutil.Process(int(marker.name.partition("-")[2]))


def open_gate(stack):
    (stack.folder / "go").touch()


def test_killed_in_the_middle_of_a_handler_and_of_a_fetch(stack):
    gate = threading.Event()
    stack.api.script("1", lambda: gate.wait(30) and {})
    worker = stack.start_worker(LEASE_SECONDS="2")
    stack.post(event(id="fetching", thing="1"))
    wait_for(lambda: stack.api.calls)
    stack.post(event(id="handling", do="pause after writing", times=1))
    paused_handler(stack)
    worker.kill()
    gate.set()
    stack.start_worker()
    stack.settle()
    assert sorted((seen["key"], seen["attempt"]) for seen in stack.effects()) == [("fetching", 2), ("handling", 2)]
    assert "lapsed" in stack.events()[1]["history"][0]["error"]


def test_sigterm_to_every_process_twice_lets_the_handler_finish(stack):
    worker = stack.start_worker()
    stack.post(event(do="pause after writing"))
    handler = paused_handler(stack)
    family = worker.signal_all(signal.SIGTERM)
    wait_for(lambda: sum(map(is_running, family)) <= 3)
    worker.signal_all(signal.SIGTERM)
    assert is_running(handler)
    open_gate(stack)
    assert worker.process.wait(30) == 0
    assert not any(map(is_running, family))
    assert ([e["state"] for e in stack.events()], len(stack.effects())) == (["done"], 1)
    assert "Traceback" not in stack.log


def test_a_worker_stopped_past_its_lease_cannot_commit(stack):
    first = stack.start_worker(LEASE_SECONDS="2")
    stack.post(event(do="pause", times=1))
    paused_handler(stack)
    stack.freeze(*first.family())
    stack.start_worker()
    stack.settle()
    open_gate(stack)
    first.signal_all(signal.SIGCONT)
    wait_for(lambda: "outcome=lapsed" in stack.log)
    assert [seen["attempt"] for seen in stack.effects()] == [2]


@pytest.mark.parametrize("stack", ["postgresql"], indirect=True)
def test_a_stopped_workers_locks_are_freed(stack):
    stack.sql("CREATE UNIQUE INDEX contested ON effects (event_id)")
    first = stack.start_worker(LEASE_SECONDS="2")
    stack.post(event(do="pause after writing", times=1))
    paused_handler(stack)
    first.signal_all(signal.SIGSTOP)
    stack.start_worker()
    stack.settle()
    assert [seen["attempt"] for seen in stack.effects()] == [2]


def test_a_live_worker_keeps_its_claim_past_the_lease(stack):
    stack.configure(LEASE_SECONDS=2)
    stack.start_worker()
    stack.post(event(do="pause"))
    paused_handler(stack)
    first_lease = stack.events()[0]["lease_until"]
    wait_for(lambda: (stack.events()[0]["lease_until"] - first_lease).total_seconds() > 3)
    open_gate(stack)
    stack.settle()
    assert [seen["attempt"] for seen in stack.effects()] == [1]


@pytest.mark.parametrize(
    ("action", "cause"), [("kill", "exit code -9"), ("hang", "HANDLER_TIMEOUT"), ("hang, deaf to signals", "died")]
)
def test_a_poison_event_fails_alone(stack, action, cause):
    stack.configure(HANDLER_TIMEOUT=1, RETRY_SCHEDULE="0.1")
    stack.post([event(do=action if number == 12 else None) for number in range(30)])
    stack.start_worker()
    stack.settle()
    events = stack.events()
    poison = events.pop(12)
    assert (poison["state"], poison["attempts"]) == ("failed", 2) and cause in poison["error"]
    assert {(e["state"], e["attempts"]) for e in events} == {("done", 1)}
    assert sorted(seen["key"] for seen in stack.effects()) == sorted(e["key"] for e in events)


def test_an_event_that_kills_the_fetch_process_ends_failed(stack):
    stack.start_worker()
    assert stack.handled(event(do="kill the fetch"))["state"] == "failed"
    assert stack.handled(event(thing="1"))["state"] == "done"


@pytest.mark.skipif(not hasattr(os, "waitid"), reason="this Python cannot tell that a child is stopped")
def test_a_stopped_child_is_resumed_by_its_supervisor(stack):
    stack.configure(LEASE_SECONDS=1)
    worker = stack.start_worker()
    stack.handled(event())
    stack.freeze(worker.family()[1])
    assert stack.handled(event(thing="1"))["state"] == "done"


def test_a_slow_handler_holds_up_only_its_own_subject(stack):
    batch = [event(thing=str(number), do="pause" if number == 12 else None) for number in range(30)]
    stack.post([*batch, event(id="next in line", thing="12")])
    stack.start_worker()
    wait_for(lambda: len(stack.effects()) == 29)
    assert "next in line" not in [seen["key"] for seen in stack.effects()]
    open_gate(stack)
    stack.settle()
    assert [seen["key"] for seen in stack.effects()[29:]] == [batch[12]["id"], "next in line"]


def test_an_event_discarded_in_mid_attempt_has_no_effect(stack):
    stack.start_worker()
    stack.post(event(do="pause"))
    paused_handler(stack)
    stack.cli("events", "discard", "--state", "pending", "--yes")
    open_gate(stack)
    wait_for(lambda: "outcome=lapsed" in stack.log)
    assert stack.effects() == []


def test_two_workers_share_a_backlog_with_no_repeat(stack):
    stack.start_worker(), stack.start_worker()
    stack.post([event(thing=str(number % 40), revision=number) for number in range(300)])
    stack.settle(60)
    seen = [effect["payload"] for effect in stack.effects()]
    assert sorted(s["revision"] for s in seen) == list(range(300))


def test_children_stop_when_their_supervisor_is_killed(lite):
    supervisor, *children = lite.start_worker().family()
    supervisor.kill()
    try:
        assert wait_for(lambda: not any(map(is_running, children)))
    finally:
        for child in filter(is_running, children):
            child.kill()
