"""The worker's four rules, at their edges."""

import json
import time
from datetime import timedelta
from itertools import pairwise

import pytest
import sqlalchemy as sa

from tests.support.api import Api
from tests.support.handlers import event
from tests.support.providers import acme
from tests.support.servers import Postgres, postgres_folder, wait_for
from tests.support.stack import Stack, source_settings
from tests.support.tables import events
from webhook_receiver import queue
from webhook_receiver.lib import times
from webhook_receiver.lib.streams import MIB

on_postgresql = pytest.mark.parametrize("stack", ["postgresql"], indirect=True)
NEEDS = """
on("acme", "plain", needs=())(record)
on("acme", "update")(record)
"""


def keys(stack):
    return [seen["key"] for seen in stack.effects()]


def states(stack):
    return stack.sql("SELECT state, attempts FROM events ORDER BY id")


def jobs_run(stack):
    return sum(int(stack.valkey.client.hget(key, "successful_job_count") or 0) for key in workers(stack))


def workers(stack):
    return stack.valkey.client.smembers("rq:workers")


def at_rest(stack):
    """Waits until a whole second passes in which no job runs."""
    wait_for(lambda: (jobs_run(stack), time.sleep(1))[0] == jobs_run(stack), 15)


# 1. An RQ job owns the subjects of the events that it claims.


@pytest.mark.parametrize("body", [{}, {"do": "meet a pause"}], ids=["429", "Paused"])
def test_a_long_pause_costs_an_event_neither_its_place_nor_an_attempt(stack, body):
    stack.configure(RETRY_SCHEDULE=3600)
    stack.api.script("1", *([] if body else [({}, 429, {"Retry-After": "1"})]))
    stack.post(event(id="first", thing="1", **body))
    stack.sql(sa.update(events).values(paused_since=times.now() - timedelta(seconds=70)))
    stack.start_worker()
    wait_for(lambda: "outcome=paused" in stack.log)
    stack.post([event(id="second", thing="1"), event(id="unrelated", thing="2")])
    wait_for(stack.effects)
    at_rest(stack)
    assert keys(stack) == ["unrelated"]
    stack.open_gate()
    stack.sql(sa.update(events).filter_by(id=1).values(due_at=times.now()))  # as if the pause were over
    stack.settle()
    assert (keys(stack)[1:], states(stack)) == (["first", "second"], [("done", 1)] * 3)


def test_a_long_line_about_one_subject_holds_up_no_other_and_costs_nothing_while_it_waits(stack):
    stack.start_worker()
    stack.post([event(thing="1", do="pause") for _ in range(700)])
    stack.paused_handler()
    stack.post(event(id="other", thing="2"))
    assert wait_for(lambda: keys(stack), 15) == ["other"]
    at_rest(stack)


def test_while_an_api_answers_429_only_the_first_of_a_subject_is_touched(stack):
    stack.configure(RETRY_SCHEDULE=3600)
    stack.api.answer("things/1", {}, 429, {"Retry-After": "1"})
    stack.post([event(thing="1") for _ in range(400)])
    stack.start_worker()
    wait_for(lambda: len(stack.api.calls) >= 3)
    followers = "SELECT * FROM events WHERE id > 1 ORDER BY id"
    before, jobs, calls = stack.sql(followers), jobs_run(stack), len(stack.api.calls)
    wait_for(lambda: len(stack.api.calls) >= calls + 2)
    assert stack.sql(followers) == before and jobs_run(stack) - jobs <= 2 * (len(stack.api.calls) - calls + 1)
    assert stack.count("events", "paused_since IS NOT NULL") == 1


@pytest.mark.parametrize("action", ["discard", "replay"])
def test_what_is_blocked_goes_on_when_the_paused_event_is_taken_away(stack, action):
    stack.configure(SWEEP_SECONDS=600, RETRY_SCHEDULE=86400)
    stack.use_handlers(NEEDS)
    stack.api.script("1", ({}, 429, {"Retry-After": "3600"}))
    stack.start_worker()
    stack.post(event(thing="1"))
    wait_for(lambda: "outcome=paused" in stack.log)
    stack.post(event(id="follower", type="plain", thing="1"))
    at_rest(stack)
    assert keys(stack) == []
    stack.cli("events", action, 1, "--yes")
    assert wait_for(lambda: keys(stack), 15) == ["follower"]


@pytest.mark.parametrize("action", ["discard", "replay"])
def test_a_running_event_keeps_its_subject_though_it_is_taken_away(stack, action):
    stack.configure(SWEEP_SECONDS=600)
    stack.start_worker()
    stack.post(event(id="first", thing="1", do="pause"))
    stack.paused_handler()
    stack.cli("events", action, 1, "--yes")
    stack.post([event(id="second", thing="1"), event(id="unrelated")])
    wait_for(stack.effects)
    at_rest(stack)
    assert keys(stack) == ["unrelated"]
    stack.open_gate()
    stack.settle()
    assert keys(stack)[1:] == (["second"] if action == "discard" else ["first", "second"])
    wait_for(lambda: not stack.count("events", "claim IS NOT NULL OR (state = 'discarded' AND subject IS NOT NULL)"))


def test_a_replay_of_a_running_event_does_not_make_the_worker_spin(lite):
    lite.start_worker()
    lite.post(event(do="pause"))
    lite.paused_handler()
    lite.cli("events", "replay", 1, "--yes")
    at_rest(lite)
    lite.open_gate()
    lite.settle()
    assert len(lite.effects()) == 1


def test_the_sweep_frees_what_was_left_blocked(stack):
    stack.post([event(id=n, thing="1") for n in range(3)] + [event(id="no subject")])
    stack.valkey.client.flushall()
    stack.sql("UPDATE events SET step = 'blocked'")
    stack.start_worker()
    stack.settle()
    assert [key for key in keys(stack) if key.isdigit()] == ["0", "1", "2"]


# 2. When an RQ job dies, an event loses an attempt only if it was the one event still claimed.


@pytest.mark.parametrize("action", ["kill the fetch", "hang the fetch"])
def test_a_fetch_that_kills_or_hangs_costs_only_its_own_event(lite, action):
    lite.configure(HANDLER_TIMEOUT=0.5, RETRY_SCHEDULE=600)
    lite.post([event(thing=str(n), do=action if n == 5 else None) for n in range(10)])
    lite.start_worker()
    wait_for(lambda: states(lite) == [*[("done", 1)] * 5, ("pending", 1), *[("done", 1)] * 4])
    assert len(lite.effects()) == 9


@on_postgresql
def test_an_event_that_cannot_be_saved_fails_alone(stack):
    stack.sql("CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE query_canceled; END'")
    stack.sql("CREATE TRIGGER slow BEFORE INSERT ON resources FOR EACH ROW WHEN (NEW.id = '2') EXECUTE FUNCTION slow()")
    stack.post([event(thing=str(n)) for n in (1, 2)])
    stack.start_worker()
    stack.settle(20)
    assert states(stack) == [("done", 1), ("failed", 3)] and "QueryCanceled" in stack.events()[1]["error"]


def test_no_lease_lapses_while_a_handler_holds_sqlites_lock(lite):
    lite.configure(LEASE_SECONDS=1, SWEEP_SECONDS=0.05)
    gate = lite.api.hang("1")
    worker = lite.start_worker()
    lite.post(event(thing="1"), name="other")
    wait_for(lambda: lite.api.calls)
    fetching = [
        each for each in lite.listening(worker) if lite.events()[0]["claim"].split(":")[0].endswith(f"-{each.pid}")
    ]
    lite.post(event(do="read, then pause"))
    lite.paused_handler()
    time.sleep(2)
    fetching[0].suspend()  # so that it loses the race for the lock
    lite.open_gate()
    wait_for(lite.effects)
    fetching[0].resume()
    gate.set()
    lite.settle()
    assert states(lite) == [("done", 1)] * 2


@pytest.mark.skipif(not postgres_folder(), reason="PostgreSQL is not installed")
def test_a_claim_from_before_an_outage_does_not_get_a_later_handler_killed(tmp_path, request):
    request.addfinalizer((postgres := Postgres().start()).remove)
    settings = {"LEASE_SECONDS": 4, "SWEEP_SECONDS": 0.2, "RETRY_SCHEDULE": 600}
    stack = Stack(tmp_path, postgres.new_database(), **settings, **source_settings(acme, "http://127.0.0.1:9"))
    request.addfinalizer(stack.close)
    stack.start_worker(processes=1)
    stack.post(event(do="pause"))
    stack.paused_handler()
    postgres.kill()
    stack.open_gate()
    time.sleep(1)
    (stack.folder / "go").unlink()
    postgres.start()
    stack.configure()
    stack.post(event(id="later", do="pause after writing"))
    stack.paused_handler()
    wait_for(lambda: stack.events()[0]["claim"] is None)
    stack.open_gate()
    wait_for(lambda: states(stack)[1][1])
    assert states(stack)[1] == ("done", 1)


# 3. The last free process takes only a queue that no other process has.


def test_a_long_follow_up_job_and_a_source_that_hangs_leave_a_process_for_the_others(lite):
    lite.start_worker()
    queue("default", lite.valkey.client).enqueue("tests.support.handlers.wait_at_gate")
    lite.paused_handler()
    lite.post([event(do="pause") for _ in range(100)])
    lite.paused_handler()
    time.sleep(1.5)  # for the rest to be handed back, and offered to the last process
    lite.post(event(id="other"), name="other")
    assert wait_for(lambda: keys(lite), 15) == ["other"]


# 4. Nothing in Redis is trusted.


def test_a_job_from_before_a_restore_cannot_take_another_sources_events(stack):
    stack.post(stack.sample("meters"), "meters"), stack.post(event(id="acme's", thing="1"))
    stack.valkey.client.flushall()
    queue("meters", stack.valkey.client).enqueue(stack.context.job, [1, 2, 3])
    stack.run_rqs_own_worker("meters")
    assert [state for state, _ in states(stack)] == ["done", "pending"]


# Waste


@pytest.mark.parametrize("body", [{"pdf": "pdf"}, {"do": "meet a pause", "seconds": 1}], ids=["429", "Paused"])
def test_a_providers_delay_does_not_cancel_a_short_pause(lite, request, body):
    request.addfinalizer((elsewhere := Api()).close)
    elsewhere.answer("file", {}, 429, {"Retry-After": "1"})
    lite.api.answer("things/pdf", "", 302, {"Location": f"{elsewhere.url}/acme/things/file"})
    lite.use_handlers("""
    from tests.support.providers import acme
    acme.provider.fetch_delay = 1
    on("*")(lambda event: print(time.time(), file=open("tries", "a"), flush=True))
    on("*")(act)
    """)
    lite.start_worker()
    lite.post(event(**body))
    wait_for(lambda: "outcome=paused" in lite.log)
    started = time.monotonic()
    wait_for(lambda: lite.log.count("outcome=paused") >= 3)
    assert lite.log.count("outcome=paused") <= time.monotonic() - started + 3
    tries = [call.at for call in elsewhere.calls] or [float(at) for at in (lite.folder / "tries").read_text().split()]
    assert len(tries) >= 3 and all(later - earlier > 0.99 for earlier, later in pairwise(tries))


def test_a_job_whose_replies_are_many_small_objects_does_not_fill_memory(lite):
    reply = json.dumps({"maker": "m", "items": [{"a": n % 100} for n in range(75_000)]})
    lite.api.otherwise = lambda id: time.sleep(0.5) or {"id": id} if id == "m" else reply
    lite.post([event(thing=str(number), do="nothing") for number in range(40)])
    worker, sizes = lite.start_worker(), []

    def has_finished():
        sizes.extend(process.memory_info().rss for process in worker.family())
        return not lite.pending()

    wait_for(has_finished, 120)
    peak = max(sizes)
    assert (states(lite), 0 < peak < 200 * MIB) == ([("done", 1)] * 40, True), peak / MIB


def test_events_that_are_handed_back_do_not_repeat_the_calls_that_failed(lite):
    lite.api.otherwise = lambda id: ({}, 404) if id.startswith("gone") else {"id": id, "maker": f"gone{id}"}
    lite.post([event(thing=str(number), do="take a while") for number in range(4)])
    lite.sql("UPDATE events SET attempts = 2")  # from the third, a handler goes without a side resource
    lite.start_worker()
    lite.settle()
    assert len(lite.api.calls) == 8
    assert all([call["status"] for call in e["history"][0]["calls"]] == [200, 404] for e in lite.events())
    assert all("got no maker" in e["history"][0]["notes"][0] for e in lite.events())


def test_six_processes_fit_a_small_dynos_threads(lite):
    names = [f"s{number}" for number in range(6)]
    lite.configure(**{k: v for name in names for k, v in source_settings(acme, lite.api.url, name).items()})
    gate = lite.api.hang("unused")
    lite.api.otherwise = lambda id: gate.wait(60) and {"id": id}
    for name in names:
        lite.post([event(thing=str(number)) for number in range(40)], name=name)
    worker = lite.start_worker(processes=6)
    wait_for(lambda: len(lite.api.calls) > 150 and (len(lite.api.calls), time.sleep(1))[0] == len(lite.api.calls))
    prefetching = 6 * 5  # the threads that it could add
    assert sum(process.num_threads() for process in worker.family()) + prefetching <= 256
