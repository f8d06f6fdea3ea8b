"""A job exists if and only if its handler's writes do, and is then looked after as an event is."""

import enum
import json
from datetime import timedelta

import pytest
import sqlalchemy as sa

from tests.support import jobs
from tests.support.handlers import event
from tests.support.providers import acme
from tests.support.servers import wait_for
from tests.support.stack import PASSWORD
from tests.support.tables import events
from webhook_receiver import Event, handlers, on, queue, testing
from webhook_receiver.lib import times
from webhook_receiver.worker import job, retention

IS_JOB = "provider = 'receiver' AND source = 'jobs'"


@pytest.fixture
def running(stack):
    stack.env["HANDLERS"] = "tests.support.jobs"
    stack.start_worker()
    return stack


@pytest.fixture
def inline(lite, monkeypatch):
    """The same handler in this process, for `testing.work`."""
    monkeypatch.setattr(handlers, "_registered", [])
    jobs.init_app(lite.app)
    return lite


def notes(stack):
    return [seen["note"] for seen in stack.effects() if seen["type"] == "job"]


def job_states(stack):
    return stack.sql(f"SELECT state, attempts FROM events WHERE {IS_JOB} ORDER BY id")


def end_delays(stack):
    stack.sql(sa.update(events).where(events.c.due_at > times.now()).values(due_at=times.now()))


# What a handler may enqueue


def test_enqueue_only_lists_a_copy_of_the_call():
    given, words = Event("acme", "update"), ["as it was"]
    given.enqueue(jobs.note, words)
    given.enqueue_in(timedelta(days=1), jobs.note, text="later")
    words.append("changed")
    assert [(each.function, each.args, each.kwargs, each.delay.days) for each in given.jobs] == [
        (jobs.note, (["as it was"],), {}, 0),
        (jobs.note, (), {"text": "later"}, 1),
    ]


async def asynchronous(): ...


class Colour(enum.StrEnum):
    RED = "private"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ([lambda: None], "import by its name"),
        ([Event("a", "b").resource, "x"], "import by its name"),
        (["tests.support.jobs.note"], "import by its name"),
        ([asynchronous], "plain function"),
        ([jobs.note], "does not take these arguments: missing"),
        ([jobs.note, "private", 2, 3], "does not take these arguments: too many"),
        *(
            ([jobs.note, value], "JSON would change argument 1")
            for value in [
                ("private",),
                {1: "private"},
                [Colour.RED],
                {Colour.RED: 1},
                b"private",
                float("nan"),
                times.now(),
            ]
        ),
    ],
)
def test_a_call_that_a_worker_could_not_make_is_refused_at_once(call, cause):
    given = Event("acme", "update")
    with pytest.raises(TypeError, match=cause) as raised:
        given.enqueue(*call)
    assert given.jobs == [] and "private" not in str(raised.value)


def test_a_delay_must_be_a_timedelta_within_reason():
    with pytest.raises(TypeError, match="timedelta"):
        Event("acme", "update").enqueue_in(60, jobs.note, "")
    with pytest.raises(ValueError, match="days at most"):
        Event("acme", "update").enqueue_in(timedelta.max, jobs.note, "")


# The promise


def test_a_job_runs_after_the_commit_once_and_never_for_an_attempt_that_was_rolled_back(running):
    running.post(event(id="e", job="sees the handler's row", fails_first=True))
    running.settle()
    assert notes(running) == ["rows before me: 1"]
    assert (job_states(running), running.events()[0]["attempts"]) == ([("done", 1)], 2)
    assert [seen["provider"] for seen in running.effects() if seen["type"] != "job"] == ["acme"]  # no handler saw it


def test_a_job_is_not_stored_when_the_claim_is_lost(running):
    running.post(event(job="note", waits=True))
    running.paused_handler()
    running.cli("events", "discard", 1, "--yes")
    running.open_gate()
    wait_for(lambda: "outcome=lapsed" in running.log)
    assert job_states(running) == []


def test_a_job_that_is_discarded_while_it_waits_in_a_claim_never_runs(inline):
    inline.post([event(job="discards the next"), event(job="note", text="discarded")])
    with inline.app.app_context():
        job.run([1, 2])
        job.run([3, 4])
    assert notes(inline) == ["Discarded 1 event."]


def test_a_job_outlives_redis_and_its_process(running):
    running.post(event(job="dies once", delay=600))
    wait_for(lambda: job_states(running))
    running.valkey.client.flushall()
    end_delays(running)
    running.settle()
    assert (notes(running), job_states(running)) == (["alive"], [("done", 2)])


def test_a_jobs_commits_are_real(running):
    running.post(event(job="commits, then fails"))
    running.settle()
    assert notes(running) == ["committed"] * 3 and job_states(running) == [("failed", 3)]


def test_a_job_goes_with_the_writes_that_the_session_rolls_back(inline):
    testing.deliver(inline.app, acme, event(job="rolls back part"))
    testing.work(inline.app)
    assert notes(inline) == ["before the commit", "in a savepoint that stood", "after the rollback"]


def test_a_job_has_the_handlers_time_limit(lite):
    lite.env["HANDLERS"] = "tests.support.jobs"
    lite.start_worker(HANDLER_TIMEOUT="0.5", RETRY_SCHEDULE="600")
    lite.post(event(job="hangs"))
    assert "HANDLER_TIMEOUT" in wait_for(lambda: lite.sql(f"SELECT max(error) FROM events WHERE {IS_JOB}")[0][0])


def test_a_job_that_only_the_new_release_can_do_waits_for_it_at_no_cost(inline):
    inline.post(event(job="note"))
    inline.run(*inline.receiver, "events", "run", 1, "--commit", HANDLERS="tests.support.jobs")
    call = {"function": "new_release.note", "args": ["new"], "kwargs": {}}
    inline.sql(sa.update(events).filter_by(id=2).values(body=json.dumps(call).encode()))
    old = inline.start_worker()
    wait_for(lambda: inline.log.count("outcome=paused") >= 2)
    old.process.terminate(), old.process.wait(30)
    (inline.folder / "new_release.py").write_text("from tests.support.jobs import note")
    inline.start_worker()
    inline.settle()
    assert (notes(inline), job_states(inline)) == (["new"], [("done", 1)])


# Operating


def test_a_failed_job_is_listed_counted_and_replayed_without_its_handler(running):
    running.post(event(job="fails until the gate opens"))
    running.settle()
    (listed,) = running.cli("events", "list", "--state", "failed", "--json").rows
    assert listed["type"] == "tests.support.jobs.fail_until_gate"
    assert "1 job has failed" in running.cli("check").stdout
    assert "1 job has failed" in running.page()
    metrics = running.client.get("/metrics", auth=("admin", PASSWORD)).text
    assert 'receiver_events{provider="receiver",source="jobs",state="failed"} 1.0' in metrics
    assert running.events()[1]["history"][0]["detail"].splitlines()[1].endswith("in fail_until_gate")

    running.open_gate()
    assert "Replayed 1 " in running.cli("events", "replay", "--state", "failed", "--yes").stdout
    running.settle()
    assert [seen["type"] for seen in running.effects()] == ["update", "job"]


def test_a_broad_replay_takes_no_job_that_is_done_or_still_waits(inline):
    inline.post([event(job="note"), event(job="note", delay=600)])
    for id in (1, 2, 3):
        inline.cli("events", "run", id, "--commit")
    before = inline.sql(f"SELECT * FROM events WHERE {IS_JOB}")
    assert job_states(inline) == [("done", 1), ("pending", 0)]
    assert "Replay 2 events?" in inline.cli("events", "replay", "--since", "1h", input="y").stdout
    assert "Replay 2 events?" in inline.page("events/replay")
    assert inline.sql(f"SELECT * FROM events WHERE {IS_JOB}") == before
    inline.cli("events", "replay", 3, "--yes")
    assert job_states(inline) == [("pending", 0), ("pending", 0)]


def test_a_delayed_job_is_no_backlog(running):
    running.post(event(job="note", delay=86400))
    wait_for(lambda: job_states(running))
    running.sql(sa.update(events).values(received_at=times.now() - timedelta(hours=5)))
    metrics = running.client.get("/metrics", auth=("admin", PASSWORD)).text
    assert "receiver_backlog_age_seconds 0.0" in metrics and "receiver_jobs_delayed 1.0" in metrics
    assert 'receiver_events{provider="receiver",source="jobs",state="pending"} 0.0' in metrics
    assert running.client.get("/healthz?strict=1").status_code == 200
    assert running.cli("check").exit_code == 0
    assert "nothing is waiting" in running.page() and "no longer set up" not in running.page()
    assert notes(running) == []


def test_a_job_shows_on_its_events_page_and_has_one_of_its_own(inline):
    inline.post(event(job="note", text="<b>thanks</b>", delay=600))
    inline.cli("events", "run", 1, "--commit")
    for shown in (inline.page("events/1"), inline.cli("events", "show", 1).stdout):
        assert "tests.support.jobs.note" in shown
    assert [each["id"] for each in inline.cli("events", "show", 1, "--json").rows[0]["jobs"]] == [2]
    page = inline.page("events/2")
    assert all(text in page for text in ("jobs.note", "<b>thanks</b>", "/events/1", "the delay that it was enqueued"))
    assert (
        "Signature" not in page and "<b>" not in inline.client.get("/dashboard/events/2", auth=("admin", PASSWORD)).text
    )
    assert inline.cli("events", "show", 2, "--json").rows[0]["job_of"] == 1
    assert [row["id"] for row in inline.cli("events", "list", "--provider", "receiver", "--json").rows] == [2]


def test_a_trial_and_a_test_event_store_no_job_and_say_so(inline):
    inline.post([event(job="note"), event(job="note")])
    assert "1 job not stored" in inline.cli("events", "run", 1).stdout
    inline.sql("UPDATE events SET test = true WHERE id = 2")
    inline.cli("events", "run", 2, "--commit")
    assert "1 job not stored" in inline.page("events/2") and job_states(inline) == []

    inline.cli("events", "run", 1, "--commit")
    assert "Rolled back" in inline.cli("events", "run", 3).stdout
    assert (notes(inline), job_states(inline)) == ([], [("pending", 0)])


@pytest.mark.parametrize("how", [["thing", "1"], ["--containing", "zelda"]])
@pytest.mark.parametrize("pruned", [False, True])
def test_an_erasure_finds_a_job_even_after_its_event_is_pruned(inline, how, pruned):
    inline.api.script("1", {"name": "Zelda"})
    inline.post([event(job="note", thing=thing, delay=600, text=thing) for thing in "12"])
    for id in (1, 2):
        inline.cli("events", "run", id, "--commit")
    if pruned:
        long_ago = times.now() - timedelta(days=31)
        inline.sql(sa.update(events).values(received_at=long_ago, fresh_after=long_ago))
        with inline.app.app_context():
            wait_for(lambda: not retention.prune())
        assert inline.count("events") == 2
    assert "1 job" in inline.cli("erase", "acme", *how, "--yes").stdout
    testing.work(inline.app)
    assert notes(inline) == ["2"]


# Testing


def test_work_runs_jobs_and_follow_ups_and_leaves_nothing_in_redis(inline):
    @on("acme")
    def follow_up(event):
        queue().enqueue(jobs.note_and_commit, "now")
        queue().enqueue_in(timedelta(days=1), jobs.note_and_commit, text="later")

    assert testing.deliver(inline.app, acme, event(job="note", text="delayed", delay=86400)).status_code == 200
    assert testing.work(inline.app) == 1
    assert (notes(inline), inline.valkey.client.dbsize()) == (["delayed", "now", "later"], 0)


def test_work_raises_what_a_job_raises(inline):
    testing.deliver(inline.app, acme, event(job="fails until the gate opens"))
    with pytest.raises(KeyError):
        testing.work(inline.app)
    assert job_states(inline) == [("pending", 0)]


def test_a_follow_up_that_fails_is_named_with_the_way_to_its_traceback(lite):
    lite.start_worker()
    queue("default", lite.valkey.client).enqueue(jobs.fail_until_gate)
    wait_for(lambda: "function=tests.support.jobs.fail_until_gate" in lite.log)
    said = lite.cli("check").stdout
    assert "tests.support.jobs.fail_until_gate" in said and "receiver follow-ups" in said
    assert "receiver follow-ups" in lite.page()
    assert "in fail_until_gate" in lite.cli("follow-ups").stdout


def test_a_follow_up_that_leaves_an_app_context_pushed_does_not_end_its_process(lite):
    lite.start_worker(1)
    follow_ups = queue("default", lite.valkey.client)
    follow_ups.enqueue(jobs.push_an_app_context)
    follow_ups.enqueue(jobs.note_and_commit, "next")
    wait_for(lambda: notes(lite) == ["next"])
    assert "Popped wrong app context" not in lite.log
