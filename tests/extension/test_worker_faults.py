"""Workers are killed, stopped and poisoned. Nothing is lost, and nothing takes effect twice."""

import signal
import threading

import psutil
import pytest

from tests.support.handlers import event
from tests.support.servers import is_running, wait_for
from webhook_receiver.store import states


def test_killed_in_the_middle_of_a_handler_and_of_a_fetch(stack):
    gate = threading.Event()
    stack.api.script("1", lambda: gate.wait(30) and {})
    worker = stack.start_worker(LEASE_SECONDS="2")
    stack.post(event(id="fetching", thing="1"))
    wait_for(lambda: stack.api.calls)
    stack.post(event(id="handling", do="pause after writing", times=1))
    stack.paused_handler()
    worker.kill()
    gate.set()
    stack.start_worker()
    stack.settle()
    assert sorted((seen["key"], seen["attempt"]) for seen in stack.effects()) == [("fetching", 2), ("handling", 2)]
    assert "lapsed" in stack.events()[1]["history"][0]["error"]


def test_sigterm_to_every_process_twice_lets_the_handler_finish(stack):
    worker = stack.start_worker()
    stack.post(event(do="pause"))
    handler = stack.paused_handler()
    family = worker.signal_all(signal.SIGTERM)
    wait_for(lambda: sum(map(is_running, family)) == 2)
    worker.signal_all(signal.SIGTERM)
    assert is_running(handler)
    stack.open_gate()
    assert worker.process.wait(30) == 0
    assert not any(map(is_running, family))
    assert ([e["state"] for e in stack.events()], len(stack.effects())) == (["done"], 1)
    assert "Traceback" not in stack.log


def test_sigterm_just_before_a_process_first_waits_for_a_job_ends_it(lite):
    lite.use_handlers("""
    import signal
    from webhook_receiver.worker import fairness

    def in_order(*arguments, original=fairness.in_order):
        (folder() / f"signalled-{os.getpid()}").touch()
        signal.raise_signal(signal.SIGTERM)
        return original(*arguments)

    fairness.in_order = in_order
    """)
    lite.spawn([*lite.receiver, "worker"])
    marker = wait_for(lambda: next(lite.folder.glob("signalled-*"), None), 60)
    wait_for(lambda: not psutil.pid_exists(int(marker.name.partition("-")[2])))
    assert "Traceback" not in lite.log


def test_a_worker_stopped_past_its_lease_cannot_commit(stack):
    first = stack.start_worker(LEASE_SECONDS="2")
    stack.post(event(do="pause", times=1))
    stack.paused_handler()
    stack.freeze(*first.family())
    stack.start_worker()
    stack.settle()
    stack.open_gate()
    first.signal_all(signal.SIGCONT)
    wait_for(lambda: "outcome=lapsed" in stack.log)
    assert [seen["attempt"] for seen in stack.effects()] == [2]


@pytest.mark.parametrize("stack", ["postgresql"], indirect=True)
def test_a_stopped_workers_locks_are_freed(stack):
    stack.sql("CREATE UNIQUE INDEX contested ON effects (event_id)")
    first = stack.start_worker(LEASE_SECONDS="2")
    stack.post(event(do="pause after writing", times=1))
    stack.paused_handler()
    first.signal_all(signal.SIGSTOP)
    stack.start_worker()
    stack.settle()
    assert [seen["attempt"] for seen in stack.effects()] == [2]


def test_a_live_worker_keeps_its_claim_past_the_lease(stack):
    stack.configure(LEASE_SECONDS=2)
    stack.start_worker()
    stack.post(event(do="pause"))
    stack.paused_handler()
    first_lease = stack.events()[0]["lease_until"]
    wait_for(lambda: (stack.events()[0]["lease_until"] - first_lease).total_seconds() > 3)
    stack.open_gate()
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
    stack.post(event(do="kill the fetch"))
    stack.settle()
    assert stack.sql("SELECT state, attempts FROM events") == [("failed", 3)]
    assert stack.handled(event(thing="1"))["state"] == "done"


def test_a_stopped_process_holds_up_nothing(stack):
    worker = stack.start_worker()
    stack.freeze(*stack.listening(worker)[:2])  # Redis may still hand each of them a job
    assert [stack.handled(event(thing="1"))["state"] for _ in range(3)] == ["done"] * 3


def test_a_slow_handler_holds_up_only_its_own_subject(stack):
    batch = [event(thing=str(number), do="pause" if number == 12 else None) for number in range(30)]
    stack.post([*batch, event(id="next in line", thing="12")])
    stack.start_worker()
    wait_for(lambda: len(stack.effects()) == 29)
    assert "next in line" not in [seen["key"] for seen in stack.effects()]
    stack.open_gate()
    stack.settle()
    assert [seen["key"] for seen in stack.effects()[29:]] == [batch[12]["id"], "next in line"]


def test_a_later_event_never_overtakes_an_earlier_one_about_the_same_subject(stack):
    """Whatever jobs say: here they name the events in the wrong order, and while the first is running."""
    stack.post([event(id="first", thing="1", do="pause"), event(id="second", thing="1"), event(id="third", thing="1")])
    stack.valkey.client.flushall()
    with stack.app.app_context(), stack.db.engine.begin() as connection:
        tries = [states.claim(connection, stack.source(), ids, f"test:{ids}") for ids in ([3], [2, 3], [1], [1, 2, 3])]
        assert [[each.key for each in claimed] for claimed in tries] == [[], [], ["first"], []]
        states.release(connection, tries[2])
    stack.start_worker()
    stack.paused_handler()
    stack.post([event(id="fourth", thing="1"), event(id="unrelated")])
    assert [seen["key"] for seen in wait_for(stack.effects)] == ["unrelated"]
    stack.open_gate()
    stack.settle()
    assert [seen["key"] for seen in stack.effects()[1:]] == ["first", "second", "third", "fourth"]


def test_an_event_discarded_in_mid_attempt_has_no_effect(stack):
    stack.start_worker()
    stack.post(event(do="pause"))
    stack.paused_handler()
    stack.cli("events", "discard", "--state", "pending", "--yes")
    stack.open_gate()
    wait_for(lambda: "outcome=lapsed" in stack.log)
    assert stack.effects() == []


def test_two_workers_share_a_backlog_with_no_repeat(stack):
    stack.start_worker(), stack.start_worker()
    stack.post([event(thing=str(number % 40), revision=number) for number in range(300)])
    stack.settle(60)
    seen = [effect["payload"] for effect in stack.effects()]
    for thing in range(40):
        assert [s["revision"] for s in seen if s["thing"] == str(thing)] == list(range(thing, 300, 40))


def test_children_stop_when_their_pool_is_killed(lite):
    pool, *children = lite.start_worker().family()
    pool.kill()
    try:
        assert wait_for(lambda: not any(map(is_running, children)))
    finally:
        for child in filter(is_running, children):
            child.kill()
