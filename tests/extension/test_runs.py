"""An RQ job owns a subject, and takes a run of its events in order."""

import pytest

from tests.support.handlers import act, event
from tests.support.servers import wait_for
from webhook_receiver import on
from webhook_receiver.lib import times
from webhook_receiver.store import states
from webhook_receiver.worker import job, revisions


def keys(stack):
    return [seen["key"] for seen in stack.effects()]


def claim(stack, ids):
    with stack.app.app_context(), stack.db.engine.begin() as connection:
        return states.claim(connection, stack.source(), ids, f"test:{ids}")


def test_a_claim_takes_an_unbroken_run_from_the_head_of_each_subject(stack):
    stack.post([event(thing=thing) for thing in "aabbaabc"])
    assert [each.id for each in claim(stack, [1, 2, 4, 6, 7, 8])] == [1, 2, 8]
    assert stack.sql("SELECT id FROM events WHERE step = 'blocked' ORDER BY id") == [(4,), (6,), (7,)]
    assert [each.id for each in claim(stack, [3, 4, 5])] == [3, 4]


def test_a_release_does_not_free_a_subject_that_another_claim_still_runs(stack):
    stack.post([event(thing="a"), event(thing="a")])
    earlier = claim(stack, [1])
    with stack.app.app_context(), stack.db.engine.begin() as connection:
        states.throttle(connection, earlier[0], [])
    later = claim(stack, [1, 99])
    stack.cli("events", "discard", 1, "--yes")
    for claimed, next_can_run in ((earlier, False), (later, True)):
        with stack.app.app_context(), stack.db.engine.begin() as connection:
            states.release(connection, claimed)
        assert bool(claim(stack, [2])) == next_can_run


def test_a_revision_that_is_discarded_within_a_claim_supersedes_nothing(stack):
    stack.post([event(thing="a", revision=3), event(thing="a", revision=5)])
    claimed = claim(stack, [1, 2])
    stack.cli("events", "discard", 2, "--yes")
    with stack.app.app_context():
        assert (len(claimed), revisions.superseded(claimed)) == (2, set())


def test_a_backlog_about_one_subject_goes_in_order_and_shares_its_calls(stack):
    stack.post([event(id=number, thing="1") for number in range(400)])
    stack.start_worker()
    stack.settle()
    assert keys(stack) == [str(number) for number in range(400)]
    processes = stack.valkey.client.smembers("rq:workers")
    rq_jobs = sum(int(stack.valkey.client.hget(key, "successful_job_count") or 0) for key in processes)
    assert (0 < rq_jobs < 150, len(stack.api.calls)) == (True, 1)


@pytest.mark.parametrize(
    ("trouble", "attempts"),
    [({"do": "raise"}, 1), ({"do": "meet a pause", "seconds": 600}, 0), ({"shared": "broken"}, 0)],
    ids=["the handler fails", "it pauses", "the fetch fails"],
)
def test_a_run_ends_at_its_first_trouble_and_the_rest_keep_their_places(stack, monkeypatch, trouble, attempts):
    monkeypatch.setattr("webhook_receiver.handlers._registered", [])
    on("acme")(act)
    stack.configure(RETRY_SCHEDULE=600)
    stack.api.answer("broken", {}, 500)
    stack.post([event(id="1", thing="a"), event(id="2", thing="a", **trouble), event(id="3", thing="a")])
    stack.post(event(id="unrelated", thing="b"))
    place = stack.events()[2]["due_at"]
    with stack.app.app_context():
        job.run([1, 2, 3, 4])
    assert keys(stack) == ["1", "unrelated"]
    assert [(e["state"], e["attempts"], e["claim"]) for e in stack.events()[1:3]] == [
        ("pending", attempts, None),
        ("pending", 0, None),
    ]
    assert stack.events()[2]["due_at"] == place


def test_a_fetch_that_fails_within_a_run_costs_one_attempt_and_one_call(live):
    live.api.script("broken", ({}, 500))
    live.post([event(id="1", thing="a"), event(id="2", thing="a", shared="broken"), event(id="3", thing="a")])
    live.settle()
    assert [e["attempts"] for e in live.events()] == [1, 2, 1]
    assert [call["status"] for call in live.events()[1]["history"][0]["calls"]] == [500]
    assert len(live.api.paths("broken")) == 2


def test_within_a_run_a_higher_revision_supersedes_what_follows_it(stack):
    for revision in (3, 2, 4):
        stack.post(event(thing="a", revision=revision))
    stack.valkey.client.flushall()  # so that the three are queued as one RQ job
    stack.start_worker()
    stack.settle()
    assert [e["state"] for e in stack.events()] == ["done", "superseded", "done"]


def test_only_an_event_that_a_handler_took_supersedes_another(stack):
    stack.use_handlers('on("acme", "delivered")(record)')
    stack.post(event(type="read", thing="in one run", revision=3))
    stack.post(event(type="delivered", thing="in one run", revision=2))
    stack.valkey.client.flushall()
    stack.start_worker()
    stack.settle()
    stack.handled(event(type="read", thing="apart", revision=3))
    stack.handled(event(type="delivered", thing="apart", revision=2))
    assert [seen["payload"]["thing"] for seen in stack.effects()] == ["in one run", "apart"]
    assert stack.handled(event(type="delivered", thing="apart", revision=1))["state"] == "superseded"


@pytest.mark.parametrize(("first", "second", "stays"), [("delete", "create", {"id": "1"}), ("create", "delete", None)])
def test_a_duplicate_changes_no_stored_copy(live, first, second, stays):
    repeated = event(type=first, thing="1")
    live.handled(repeated)
    live.handled(event(type=second, thing="1"))
    before = live.sql("SELECT * FROM resources")
    assert live.post({**repeated, "at": times.iso(times.now())}).json["duplicates"] == 1  # as a sender with no times
    assert (live.sql("SELECT * FROM resources"), live.stored("thing", "1")) == (before, stays)


def test_a_fetch_that_hangs_ends_its_process_and_names_the_limit(lite):
    lite.configure(HANDLER_TIMEOUT=0.5, RETRY_SCHEDULE=600)
    worker = lite.start_worker(processes=1)
    (process,) = lite.listening(worker)
    lite.post(event(do="hang the fetch"))
    error = wait_for(lambda: lite.events()[0]["error"])
    assert "HANDLER_TIMEOUT" in error and not process.is_running()
