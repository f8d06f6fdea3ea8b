"""Running an event again: by a replay, or in the foreground."""

from tests.support.handlers import event
from tests.support.servers import wait_for
from webhook_receiver.store import counts


def totals(stack):
    with stack.app.app_context():
        return {key.label: n for key, n in counts.read("events").items() if n}


def test_a_large_replay_goes_oldest_first(stack, caplog):
    stack.start_worker()
    stack.post([event(id=n, thing=str(n % 20)) for n in range(620)])
    stack.settle(120)
    stack.sql("DELETE FROM effects")
    stack.cli("events", "replay", "--state", "done", "--yes")
    stack.settle(120)
    keys = [int(seen["key"]) for seen in stack.effects()]
    for thing in range(20):
        assert [key for key in keys if key % 20 == thing] == list(range(thing, 620, 20))
    assert "replay count=620 events=1..620" in caplog.messages


def test_a_replay_of_an_event_in_flight_waits_for_that_attempt_and_undoes_it(stack):
    stack.start_worker()
    stack.post(event(thing="1", do="pause"))
    stack.paused_handler()
    stack.cli("events", "replay", 1, "--yes")
    stack.post([event(id="next", thing="1"), event(id="unrelated")])
    wait_for(stack.effects)
    assert not list(stack.folder.glob("waiting-*"))
    stack.open_gate()
    stack.settle()
    assert [seen["payload"].get("do") or seen["key"] for seen in stack.effects()] == ["unrelated", "pause", "next"]
    assert "outcome=lapsed" in stack.log and totals(stack) == {"done": 3}


def test_a_replay_runs_an_old_revision_that_was_done_and_no_other(live):
    first = live.handled(event(thing="1", revision=1))
    live.handled(event(thing="1", revision=3))
    never_ran = live.handled(event(thing="1", revision=2))
    live.cli("events", "replay", first["id"], never_ran["id"], "--yes")
    live.settle()
    assert [seen["payload"]["revision"] for seen in live.effects()] == [1, 3, 1]
    assert [e["state"] for e in live.events()] == ["done", "done", "superseded"]


def test_run_shows_output_stops_at_a_breakpoint_and_commits_only_when_told(stack):
    stack.configure(HANDLER_TIMEOUT=0.1)  # which must not apply
    stack.use_handlers("""
    @on("acme")
    def debugged(event):
        record(event)
        time.sleep(0.3)
        print("the colour is", event.resource("thing")["colour"])
        breakpoint()
        assert not event.payload.get("breaks")
    """)
    stack.api.otherwise = lambda id: {"colour": "red"}
    stack.post([event(id="mine", thing="1"), event(thing="2", breaks=True)])

    def run(*words):
        return stack.run(*stack.receiver, "events", "run", *words, INPUT="p event.key.upper()\ncontinue\n")

    tried = run(1)
    assert tried.returncode == 0 and all(text in tried.stdout for text in ("colour is red", "'MINE'", "Rolled back"))
    assert (stack.effects(), totals(stack), stack.count("resources")) == ([], {"pending": 2}, 0)
    before, broken = stack.events()[1], run(2, "--commit")
    assert broken.returncode == 1 and "in debugged" in broken.stderr
    assert all(stack.events()[1][field] == before[field] for field in ("state", "due_at", "claim", "attempts"))
    assert [run(1, "--commit").returncode for _ in range(2)] == [0, 0]
    assert (len(stack.effects()), totals(stack)) == (2, {"pending": 1, "done": 1})


def test_run_does_not_commit_beside_a_worker(lite):
    lite.start_worker()
    lite.post([event(thing="1", do="pause"), event(thing="1")])
    lite.paused_handler()
    for id in (1, 2):
        assert "A worker has" in lite.cli("events", "run", id, "--commit").stderr
