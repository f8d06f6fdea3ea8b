"""Handlers: their writes commit once with the event, in order, and nothing else is affected."""

import json
import re
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.handlers import event
from tests.support.servers import wait_for
from tests.support.stack import PASSWORD, TOKEN, secret_of
from webhook_receiver import Event, Resource, handlers, on
from webhook_receiver.lib import times


def test_patterns_and_order(monkeypatch):
    monkeypatch.setattr(handlers, "_registered", [])
    grants, twice, literal = (lambda event: 1), (lambda event: 2), (lambda event: 3)
    on("chariot", "grant.*")(grants), on("*", "*")(twice), on("char*")(twice), on("*", "a[1]?")(literal)
    assert handlers.handlers_for(Event("chariot", "grant.created")) == [grants, twice]
    assert handlers.handlers_for(Event("chariot", "grant_request.created")) == [twice]
    assert handlers.handlers_for(Event("other", "a[1]?")) == [twice, literal]
    assert (len(handlers.mistakes({"chariot": ()})), len(handlers.mistakes({"other": ()}))) == (0, 1)


def test_a_handler_that_would_never_run_is_refused():
    async def handler(event): ...

    with pytest.raises(TypeError, match="plain function"):
        on("*", "*")(handler)


def test_resource_is_the_first_of_its_type_or_none():
    given = Event("acme", "update", resources=[Resource("thing", "1", {"n": 1}), Resource("thing", "2", {"n": 2})])
    assert (given.resource("thing"), given.resource("other")) == ({"n": 1}, None)


@pytest.mark.parametrize(
    "action", ["raise", "commit, then raise", "commit in other sessions, then raise", "bad sql", "exit"]
)
def test_a_failure_rolls_back_that_event_alone(live, action):
    live.post(
        [event(id="before"), event(id="once", do=action, times=1), event(id="always", do=action), event(id="after")]
    )
    live.settle()
    assert [(e["state"], e["attempts"]) for e in live.events()] == [
        ("done", 1),
        ("done", 2),
        ("failed", 3),
        ("done", 1),
    ]
    assert sorted(seen["key"] for seen in live.effects()) == ["after", "before", "once"]
    assert "in act" in live.events()[2]["history"][0]["detail"]


def test_commit_and_rollback_work_inside_a_handler(live):
    live.handled(event(do="roll back part"))
    assert [seen["note"] for seen in live.effects()] == [None, "kept"]


def test_a_replay_fetches_afresh_and_starts_again(live):
    live.api.script("1", *[({}, 500)] * 3, {"version": 1}, {"version": 2})
    failed = live.handled(event(thing="1"))
    for _ in range(2):
        assert live.cli("events", "replay", failed["id"], "--yes").exit_code == 0
        live.settle()
    assert [seen["resources"]["thing"] for seen in live.effects()] == [{"version": 1}, {"version": 2}]
    assert [attempt["outcome"] for attempt in live.events()[0]["history"]] == [
        "retry",
        "retry",
        "failed",
        "done",
        "done",
    ]


def test_a_lower_revision_is_superseded_and_a_batch_goes_in_order(live):
    live.post([event(thing=thing, revision=revision) for revision in (5, 1, 9, 3) for thing in "ab"])
    live.settle()
    for thing in "ab":
        assert [s["payload"]["revision"] for s in live.effects() if s["payload"]["thing"] == thing] == [1, 3, 5, 9]
    live.api.calls.clear()
    assert live.handled(event(thing="a", revision=8))["state"] == "superseded"
    assert (len(live.effects()), live.api.calls) == (8, [])
    assert live.handled(event(thing="a", revision=9))["state"] == "done"
    assert live.handled(event(thing="a", revision=2), name="other")["state"] == "done"


def test_a_revision_that_failed_supersedes_nothing(live):
    assert live.handled(event(thing="a", revision=2, do="raise"))["state"] == "failed"
    assert live.handled(event(thing="a", revision=1))["state"] == "done"


def at(seconds_ago):
    return times.iso(times.now() - timedelta(seconds=seconds_ago))


def test_a_delete_erases_and_only_something_newer_brings_it_back(live):
    live.handled(event(thing="1", at=at(60)))
    live.api.calls.clear()
    for type, age in (("delete", 40), ("update", 50), ("create", 55), ("update", 30)):
        assert live.handled(event(type=type, thing="1", at=at(age)))["state"] == "done"
        assert (live.stored("thing", "1"), live.effects()[-1]["resources"], live.api.calls) == (None, {}, [])
    live.handled(event(type="undelete", thing="1", at=at(20)))
    assert live.stored("thing", "1") == live.effects()[-1]["resources"]["thing"] == {"id": "1"}


def test_what_follows_an_undelete_gets_the_resource(live):
    live.handled(event(type="delete", thing="1", at=at(60)))
    live.api.script("1", ({}, 404))
    batch = [event(thing="1", at=at(50)) for _ in range(40)]
    live.post([*batch, event(type="delete", thing="1", at=at(40)), event(type="undelete", thing="1", at=at(30))])
    live.settle()
    assert [seen["resources"] for seen in live.effects() if seen["type"] != "delete"] == [{"thing": {"id": "1"}}] * 41
    assert len(live.events(find="1", type="delete")) == 2


def test_any_order_and_repetition_ends_in_the_same_state(live):
    story = [("create", "a"), ("update", "a"), ("delete", "a"), ("create", "b"), ("delete", "b"), ("undelete", "b")]
    story = [event(type=type, thing=thing, at=at(20 - n)) for n, (type, thing) in enumerate(story)]
    story += [event(thing="c", revision=revision) for revision in (1, 2, 3)]

    @settings(max_examples=12)
    @given(st.permutations(story + story[::2]), st.integers(1, 5), st.booleans())
    def check(order, size, patient):
        live.empty()
        for start in range(0, len(order), size):
            assert live.post(order[start : start + size]).status_code == 200
            if patient:
                live.settle()
        live.settle()
        seen = [effect["payload"] for effect in live.effects()]
        assert [live.stored("thing", id) for id in "abc"] == [None, {"id": "b"}, {"id": "c"}]
        assert sorted(s["id"] for s in seen if s["thing"] != "c") == sorted(s["id"] for s in story[:6])
        revisions = [s["revision"] for s in seen if s["thing"] == "c"]
        assert revisions == sorted(set(revisions)) and revisions[-1] == 3

    check()


@pytest.mark.parametrize(
    "text", ["nul \0 here", "cut \ud83d", "long " + "é" * 10_000], ids=["nul", "surrogate", "long"]
)
def test_text_that_databases_refuse_is_kept_exactly_and_can_be_shown(live, text):
    live.api.script("1", *[json.dumps({text: text})] * 2)
    live.post([event(id=text, type=text, thing="1", do="raise", message=text, times=1), event(thing=text[:200])])
    live.settle()
    first = live.events()[0]
    assert (first["state"], first["key"], first["type"]) == ("done", text, text)
    assert text[:100] in first["history"][0]["error"]
    assert [seen["resources"] for seen in live.effects() if seen["key"] == text] == [{"thing": {text: text}}]
    assert [e["id"] for e in live.events(type=text)] == [e["id"] for e in live.events(find=text)][:1] == [first["id"]]
    assert live.cli("events", "show", first["id"], "--json").rows[0]["payload"]["id"] == text
    assert [live.cli(*words).exit_code for words in (["events", "list"], ["events", "show", first["id"]])] == [0, 0]
    for page in ("", "events", f"events/{first['id']}"):
        assert live.client.get(f"/dashboard/{page}", auth=("admin", PASSWORD)).status_code == 200


def test_a_large_event_is_handled(live):
    live.handled(event(thing="1", filler="x" * 3_000_000))
    assert len(live.effects()[0]["payload"]["filler"]) == 3_000_000


def test_logs_have_a_line_for_each_delivery_and_attempt_and_nothing_private(stack):
    stack.start_web(), stack.start_worker()
    forged = "x\n2026-01-01T00:00:00Z attempt outcome=done\u2028\x1b[2J"
    stack.post_over_http(event(id=forged, type=forged, do="raise", times=1, message=f"private {TOKEN}", thing="1"))
    wait_for(lambda: "number=2 outcome=done" in stack.log)
    stack.post_over_http(event(at="2020-01-01T00:00:00Z", note="private"))
    lines = [line.split() for line in stack.log.splitlines() if line[:2] == "20" and line.split()[1] != "worker"]
    fields = [
        (line[1], line[2], next(f for f in reversed(line) if f.startswith("outcome=") and "\\" not in f))
        for line in lines
    ]
    assert sorted(fields) == [
        ("attempt", "source=acme/default", "outcome=done"),
        ("attempt", "source=acme/default", "outcome=retry"),
        ("delivery", "source=acme/default", "outcome=accepted"),
        ("delivery", "source=acme/default", "outcome=stale"),
    ]
    assert sum("event=1" in line and line[-1].startswith("ms=") for line in lines) == 3
    assert not any(text in stack.log for text in ("private", TOKEN, secret_of("acmedefault"), "\x1b"))
    attempt = stack.events()[0]["history"][0]
    assert "private [secret]" in attempt["error"] and "private [secret]" in attempt["detail"]
    assert TOKEN not in stack.sql("SELECT history FROM events")[0][0]


def test_an_event_that_no_handler_matched_says_so_and_can_be_found_and_replayed(stack):
    stack.use_handlers('on("acme", "thing.create")(record)')
    worker = stack.start_worker()
    stack.post([event(id=id, type=type) for id, type in enumerate(("thing.created", "thing.create", "other"))])
    stack.settle()
    worker.kill()
    assert re.findall(r"event=(\d) .*no handler matches", stack.log) == ["1", "3"]
    assert ["No handler ran" in stack.page(f"events/{id}") for id in (1, 2, 3)] == [True, False, True]
    assert [row["id"] for row in stack.cli("events", "list", "--unhandled", "--json").rows] == [3, 1]
    assert stack.page("events?unhandled=1").count('class="muted">#') == stack.page("events").count(">no handler<") == 2
    assert "Handler: acme thing.create runs tests.support.handlers.record" in stack.run(*stack.receiver, "check").stdout
    stack.use_handlers('on("acme", "thing.*")(record)')
    assert "Replayed 2 events" in stack.cli("events", "replay", "--unhandled", "--yes").stdout
    stack.start_worker()
    stack.settle()
    assert [e["id"] for e in stack.events(unhandled=True)] == [3] and len(stack.effects()) == 2
