"""The API budget goes to what handlers need, and whatever must wait says why."""

import re
from datetime import timedelta
from itertools import pairwise

import pytest
import sqlalchemy as sa

from tests.support.api import Api
from tests.support.handlers import event
from tests.support.servers import wait_for
from tests.support.tables import events
from webhook_receiver import handlers, on
from webhook_receiver.lib import times
from webhook_receiver.store import rates

HANDLERS = """
on("acme", "plain", needs=())(record)
on("acme", "update", needs=("thing",))(record)
on("acme", "made", needs=("maker",))(record)
"""


def keys(stack):
    return [seen["key"] for seen in stack.effects()]


def unpause(stack, worker):
    """As if a minute had passed."""
    worker.kill()
    stack.valkey.client.flushall()
    stack.configure(LEASE_SECONDS=2)
    return stack.start_worker()


def test_an_event_needs_what_its_handlers_name_between_them(monkeypatch):
    monkeypatch.setattr(handlers, "_registered", [])
    for type, needs in (("a.*", ["x"]), ("a.b", "why"), ("c", ()), ("a.all", None)):
        on("p", type, needs=needs)(print)
    found = [handlers.needs_of("p", type) for type in ("a.a", "a.b", "c", "none", "a.all")]
    assert [[type for type in ("x", "why", "z") if type in needs] for needs in found] == [
        ["x"],
        ["x", "why"],
        [],
        [],
        ["x", "why", "z"],
    ]
    assert handlers.mistakes({"p": ["x", "y"]}) == ["builtins.print needs 'why', which is not among: x, y."]
    assert handlers.mistakes({"p": []}) == []  # its types are not known


def test_a_handler_gets_what_it_needs_and_what_that_is_reached_through(lite):
    lite.use_handlers(HANDLERS)
    lite.api.otherwise = lambda id: {"id": id, "maker": "m"}
    lite.start_worker()
    for type in ("plain", "update", "made"):
        lite.handled(event(type=type, thing=type))
    assert [sorted(seen["resources"]) for seen in lite.effects()] == [[], ["thing"], ["maker", "thing"]]
    assert wait_for(lambda: lite.stored("thing", "plain"))  # prefetched


def test_what_nobody_needs_takes_half_the_budget_at_most(stack):
    stack.use_handlers(HANDLERS)
    stack.configure(ACME_API_RATE=20)
    stack.start_worker()
    stack.post([event(type=type, thing=f"{type}{n}") for n in range(100) for type in ("plain", "no handler")])
    stack.settle()
    wait_for(lambda: len(stack.api.calls) == 10)
    stack.post([event(thing=f"needed{n}") for n in range(10)])
    stack.settle()
    assert (len(stack.api.calls), len(stack.api.paths("needed"))) == (20, 10)


@pytest.mark.parametrize("trouble", [403, 429, "hangs"])
def test_what_nobody_needs_never_delays_or_fails_an_event(lite, trouble):
    lite.use_handlers(HANDLERS)
    gate = lite.api.hang("unused")
    bad = (lambda: gate.wait(60) and {}) if trouble == "hangs" else (lambda: ({}, trouble, {"Retry-After": "600"}))
    lite.api.otherwise = lambda id: {"id": id} if id == "needed" else bad()
    lite.start_worker()
    lite.post([event(type=type, thing=f"{type}{n}") for n in range(150) for type in ("plain", "no handler")])
    wait_for(lambda: lite.api.calls)
    lite.post(event(thing="needed"))
    lite.settle()
    assert lite.sql("SELECT DISTINCT state, attempts FROM events") == [("done", 1)]


def test_an_event_that_needs_no_call_waits_only_behind_its_own_subject(stack):
    stack.use_handlers(HANDLERS)
    stack.configure(ACME_API_RATE=5)
    worker = stack.start_worker()
    stack.post([event(thing=str(n)) for n in range(5)])
    stack.settle()
    stack.post([event(id=f"held{n}", thing=f"t{n}") for n in range(450)])
    stack.post([event(id=f"follows{n}", type="plain", thing=f"t{n}") for n in range(450)])
    stack.post([event(id="stop", type="plain", thing="free"), event(id="no handler", type="other", thing="free")])
    wait_for(lambda: stack.count("events", "state = 'done'") == 7, 60)
    wait_for(lambda: stack.count("events", "step IN ('throttled', 'blocked')") == 900)
    assert (keys(stack)[5:], len(stack.api.calls), stack.count("events", "attempts = 0")) == (["stop"], 5, 900)

    first, last, follower = (stack.cli("events", "show", id, "--json").rows[0] for id in (6, 455, 456))
    assert first["waiting_for"] == last["waiting_for"] == "the API budget, ACME_API_RATE"
    minutes = [(times.parse(e["waiting_until"]) - times.now()).total_seconds() / 60 for e in (first, last)]
    assert -1 < minutes[0] < 1.1 and 88 < minutes[1] < 91  # 450 calls, at 5 a minute
    assert follower["waiting_for"] == "an earlier event about the same resource, #6"
    assert "Waiting for the API budget" in stack.page("events/6") and "Until about" in stack.page("events/6")
    assert all(
        re.search("catch up in about (89|90) minutes", text) for text in (stack.page(), stack.cli("check").stdout)
    )

    unpause(stack, worker)
    wait_for(lambda: len(stack.effects()) == 16, 60)  # five more, and at once what waited behind them
    done = keys(stack)[6:]
    assert all(done.index(key) < done.index(key.replace("held", "follows")) for key in done if "held" in key)


def test_the_api_rate_is_shared_by_all_workers(stack):
    stack.configure(ACME_API_RATE=40)
    stack.start_worker(), stack.start_worker()
    stack.post([event(thing=str(number)) for number in range(120)])
    wait_for(lambda: len(stack.effects()) == 40 and stack.count("events", "step = 'throttled'") == 80)
    stack.post(event(thing="free"), name="other")
    wait_for(lambda: len(stack.effects()) == 41)
    assert len(stack.api.calls) == 41
    assert stack.count("events", "state = 'pending' AND attempts = 0") == 80
    assert 0 < stack.valkey.client.ttl("receiver:pause:acme/default") <= 61


def test_a_pause_outlives_redis(lite):
    with lite.app.app_context():
        rates.pause(lite.source(), 60, "Acme answered 429")
        lite.valkey.client.flushall()
        with pytest.raises(rates.Paused, match="429"):
            rates.spend_api_call(lite.source())


def test_a_429_that_passes_costs_no_attempt_and_keeps_the_order(live):
    live.api.script("1", *[({}, 429, {"Retry-After": "1"})] * 4)  # more of them than there are attempts
    live.post(event(id="first", thing="1"))
    live.post(event(id="second", thing="1"))
    live.settle()
    assert [(seen["key"], seen["attempt"]) for seen in live.effects()] == [("first", 1), ("second", 1)]
    tries = [call.at for call in live.api.calls]
    assert len(tries) >= 5 and all(later - earlier >= 0.99 for earlier, later in pairwise(tries[:5]))


def test_a_429_with_junk_waits_too(live):
    live.api.script("1", ({}, 429, {"Retry-After": "soon"}))
    assert live.handled(event(thing="1"))["attempts"] == 1
    assert live.api.calls[1].at - live.api.calls[0].at >= 4.9


def test_a_429_pauses_that_sources_calls_alone_and_each_wait_is_explained(stack):
    stack.configure(RETRY_SCHEDULE=600)
    stack.api.script("1", ({}, 429, {"Retry-After": "300"}))
    stack.start_worker()
    stack.post([event(thing="1"), event(do="raise")])
    wait_for(lambda: stack.count("events", "step = 'throttled' OR attempts > 0") == 2)
    stack.post(event(id="needs no call")), stack.post(event(id="elsewhere", thing="2"), name="other")
    wait_for(lambda: sorted(keys(stack)) == ["elsewhere", "needs no call"])
    for id, what, seconds in ((1, "a pause to end: Acme answered 429", 300), (2, "a retry", 660)):
        shown = stack.cli("events", "show", id).stdout
        until = times.parse(re.search(r"until about +(\S+)", shown)[1])
        assert what in shown and (until - times.now()).total_seconds() == pytest.approx(seconds, rel=0.2)


def test_a_429_from_a_downloads_host_holds_up_that_event_alone(lite, request):
    request.addfinalizer((elsewhere := Api()).close)
    elsewhere.script("file", ({}, 429, {"Retry-After": "300"}))
    lite.api.script("pdf", ("", 302, {"Location": f"{elsewhere.url}/acme/things/file"}))
    lite.start_worker()
    lite.post(event(pdf="pdf"))
    wait_for(lambda: "outcome=paused" in lite.log)
    lite.post(event(id="next", thing="1"))
    assert wait_for(lambda: keys(lite)) == ["next"]
    assert "The host of a download answered 429" in lite.page("events/1")


@pytest.mark.parametrize("body", [{"thing": "1"}, {"do": "meet a pause"}], ids=["429", "Paused"])
def test_an_event_that_is_told_to_wait_for_ever_is_logged_and_in_the_end_fails(stack, body):
    stack.api.answer("things/1", {}, 429, {"Retry-After": "1"})
    stack.start_worker()
    stack.post(event(**body))
    wait_for(lambda: stack.log.count("outcome=paused") >= 2)
    assert stack.sql("SELECT state, attempts FROM events") == [("pending", 0)]
    earlier = sa.update(events).values(paused_since=times.now() - timedelta(seconds=88))
    wait_for(lambda: stack.sql(earlier.where(events.c.state == "pending")) or stack.events(state="failed"))
    assert "answered 429, again and again" in stack.events()[0]["error"] and stack.effects() == []


def test_what_a_handler_wrote_before_it_met_a_pause_is_rolled_back(stack):
    stack.start_worker()
    stack.post(event(do="meet a pause", thing="1"))
    wait_for(lambda: "outcome=paused" in stack.log)
    stack.open_gate()
    stack.settle()
    assert [seen["attempt"] for seen in stack.effects()] == [1]
    assert len(stack.api.calls) == 1  # fetching again would use up the budget that it waited for


def test_a_url_that_goes_on_answering_429_stops_holding_up_its_source(lite):
    lite.configure(RETRY_SCHEDULE=3600)
    lite.api.answer("things/1", {}, 429, {"Retry-After": "1"})
    lite.post(event(thing="1"))
    lite.sql(sa.update(events).values(paused_since=times.now() - timedelta(seconds=600)))
    lite.start_worker()
    wait_for(lambda: "outcome=paused" in lite.log)
    assert (lite.events()[0]["due_at"] - times.now()).total_seconds() > 200


def test_with_prefetch_off_what_no_handler_needs_is_neither_fetched_nor_stored(lite):
    lite.use_handlers(HANDLERS + 'on("acme", "unmet", needs=("pdf",))(record)')
    lite.configure(ACME_PREFETCH=0)
    lite.api.otherwise = lambda id: {"id": id, "maker": "m"}
    lite.start_worker(processes=1)  # so that the other source's prefetch is behind any of these
    for type in ("plain", "no handler", "unmet", "update"):
        lite.handled(event(type=type, thing=type, keeps=["n"]))
    lite.handled(event(type="plain", thing="elsewhere"), name="other")
    wait_for(lambda: lite.count("resources", "source = 'other'") == 2)
    assert lite.api.paths() == [f"/acme/things/{id}" for id in ("update", "elsewhere", "m")]
    assert lite.sql("SELECT type, id FROM resources WHERE source = 'default'") == [("thing", "update")]
