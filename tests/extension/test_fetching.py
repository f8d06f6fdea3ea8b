"""Follow-up calls: what they cost, and every way an API can misbehave."""

import json
import socket
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from email.utils import formatdate

import pytest
import sqlalchemy as sa

from tests.support import tables
from tests.support.api import Api
from tests.support.handlers import event
from tests.support.servers import wait_for, wait_for_zero
from tests.support.site import db
from tests.support.stack import TOKEN
from webhook_receiver.fetching.api import _seconds
from webhook_receiver.lib import http, times
from webhook_receiver.lib.memory import Spool
from webhook_receiver.lib.streams import MIB
from webhook_receiver.store import resources
from webhook_receiver.store.dispatch import MAX_EVENTS


def held_until(gate, reply):
    return lambda: gate.wait(30) and reply


def test_the_handler_gets_the_resource_and_the_api_gets_the_credential(live):
    live.api.script("1", {"id": "1", "colour": "red"})
    done = live.handled(event(thing="1"))
    assert live.effects()[0]["resources"] == {"thing": {"id": "1", "colour": "red"}}
    assert [call.headers["Authorization"] for call in live.api.calls] == [f"Bearer {TOKEN}"]
    assert [call["status"] for call in done["history"][0]["calls"]] == [200]


def test_without_a_credential_nothing_is_fetched_and_start_up_says_so(stack):
    stack.configure(ACME_API_TOKEN=None)
    stack.start_worker()
    assert stack.handled(event(thing="1"))["state"] == "done"
    assert (stack.effects()[0]["resources"], stack.api.calls) == ({}, [])
    assert "ACME_API_TOKEN is not set" in stack.log


def test_an_id_is_one_path_segment(live):
    ids = {"a b": "a%20b", "a/b": "a%2Fb", "a\\b": "a%5Cb", "a?b#c": "a%3Fb%23c", "%2e": "%252e", "..": "%2E%2E"}
    ids |= {".": "%2E", "../../x": "..%2F..%2Fx", "é\0\ud83d": "%C3%A9%00%ED%A0%BD", 2**70: str(2**70)}
    live.post([event(thing=id) for id in ids])
    live.settle()
    assert sorted(live.api.paths()) == sorted(f"/acme/things/{segment}" for segment in ids.values())


@pytest.mark.parametrize("status", [404, 401, 403, 500, 503])
def test_an_api_that_lags_is_tried_again(live, status):
    live.api.script("1", ({}, status), ({}, status))
    done = live.handled(event(thing="1"))
    assert (done["state"], done["attempts"], done["error"]) == ("done", 3, None)
    assert [seen["attempt"] for seen in live.effects()] == [3]


def endless():
    return iter(lambda: b" " * 65536, None), {"Content-Type": "application/json"}


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (({"echo": TOKEN}, 404), "answered 404"),
        ("<html>Maintenance</html>", "not JSON"),
        ('{"n": NaN}', "NaN"),
        ([1, 2], "no resource"),
        (("", 204), "no resource"),
        (endless, "larger than 10 MiB"),
    ],
    ids=["404", "html", "nan", "array", "empty", "endless"],
)
def test_an_api_that_never_gives_the_resource_fails_the_event_with_the_cause(live, reply, cause):
    live.api.script("1", reply, reply, reply)
    failed = live.handled(event(thing="1"))
    assert (failed["state"], failed["attempts"], live.effects()) == ("failed", 3, [])
    assert f"{live.api.url}/acme/things/1" in failed["error"] and cause in failed["error"]
    assert TOKEN not in json.dumps(failed["history"]) + live.log


@pytest.mark.parametrize("start", [b"HTTP/1.1 200 OK\r\nX-Slow: ", b"HTTP/1.1 200 OK\r\nContent-Length: 9999\r\n\r\n"])
def test_a_reply_that_trickles_is_cut_off(monkeypatch, start):
    monkeypatch.setattr(http, "REPLY_SECONDS", 0.3)

    def trickle(listener):
        with listener.accept()[0] as peer, pytest.raises(OSError):
            peer.sendall(start)
            for _ in range(1000):
                peer.sendall(b"x")
                time.sleep(0.02)

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        listener.settimeout(30)
        server = pool.submit(trickle, listener)
        with pytest.raises(http.NoReply, match="no complete reply"):
            http.request("GET", f"http://127.0.0.1:{listener.getsockname()[1]}/", {})
        server.result()


def test_a_redirect_never_takes_the_credential_elsewhere(live):
    elsewhere = Api()
    elsewhere.script("file", b"%PDF-1.4 stored elsewhere")
    redirect = ("", 302, {"Location": f"{elsewhere.url}/acme/things/file"})
    live.api.script("json", *[redirect] * 3)
    live.api.script("pdf", redirect)
    assert "answered 302" in live.handled(event(thing="json"))["error"]
    assert elsewhere.calls == []
    assert live.handled(event(pdf="pdf"))["state"] == "done"
    assert live.effects()[0]["files"] == [25]
    assert ["Authorization" in call.headers for call in elsewhere.calls] == [False]
    elsewhere.close()


def test_a_403_blames_the_credential_only_if_that_was_sent(live, request):
    elsewhere = Api()
    request.addfinalizer(elsewhere.close)
    elsewhere.answer("file", "", 403)
    live.api.answer("moved", "", 302, {"Location": f"{elsewhere.url}/acme/things/file"})
    live.api.answer("denied", "", 403)
    assert live.handled(event(pdf="moved"))["error"].endswith("answered 403")
    assert live.handled(event(pdf="denied"))["error"].endswith("answered 403; check ACME_API_TOKEN and API_URL")


@pytest.mark.parametrize("needs", [["part"], ["part", "pdf"]])
def test_a_call_that_failed_under_an_earlier_claim_fetches_nothing_that_is_not_needed(lite, needs):
    lite.use_handlers(f'on("acme", needs={needs})(record)')
    lite.configure(RETRY_SCHEDULE=600)
    lite.post(event(thing="unneeded", part="1", pdf="2"))
    key = resources.Name.at(lite.source(), "part", "1").key
    lite.sql(sa.update(tables.events).values(calls=[{"resource": key, "status": 500, "error": "It answered 500"}]))
    lite.start_worker(1)
    wait_for(lambda: lite.count("events", "attempts = 1"))
    assert (lite.sql("SELECT error FROM events"), lite.api.calls) == ([("It answered 500",)], [])


@pytest.mark.slow
def test_many_large_replies_at_once_do_not_fill_memory(fresh, stack):
    reply = json.dumps({"filler": "x" * 9_000_000})
    worker = stack.start_worker()
    processes = worker.family()
    memory = []

    def measure_and_count_pending():
        memory.extend(process.memory_info().rss for process in processes)
        return stack.pending()

    for _ in range(2):  # the second time, each event also finds a large copy in the database
        for number in range(32):
            stack.api.script(str(number), reply)
        stack.post([event(thing=str(number), do="nothing") for number in range(32)])
        wait_for_zero(measure_and_count_pending, 120)
    assert stack.count("events", "state = 'done'") == 64
    assert worker.family() == processes
    assert max(memory) < 200 * MIB  # the replies alone are 288 MB


def test_a_burst_about_one_resource_costs_one_call(live):
    live.post([event(thing="1") for _ in range(100)])
    live.settle()
    assert (len(live.effects()), live.api.paths()) == (100, ["/acme/things/1"])
    live.post([event(thing=f"own{n}", shared="2") for n in range(MAX_EVENTS)])
    live.settle()
    assert len(live.api.paths("things/2")) == 1


def test_a_fetch_that_began_before_an_event_does_not_serve_it(live):
    gate = threading.Event()
    live.api.script("1", held_until(gate, {"version": "old"}), {"version": "new"})
    live.post(event(thing="1"))
    wait_for(lambda: live.api.calls)
    for _ in range(10):
        live.post(event(thing="1"))
    gate.set()
    live.settle()
    assert [seen["resources"]["thing"] for seen in live.effects()[1:]] == [{"version": "new"}] * 10
    assert (live.stored("thing", "1"), len(live.api.calls)) == ({"version": "new"}, 2)


def test_of_two_racing_fetches_the_one_that_began_last_stays(stack):
    stack.api.script("1", held_until(gate := threading.Event(), {"version": "old"}), {"version": "new"})
    stack.start_worker()
    stack.post(event(thing="a", shared="1"))
    wait_for(lambda: stack.api.paths("things/1"))
    stack.post(event(thing="b", shared="1"))
    wait_for(lambda: stack.stored("thing", "1"))
    gate.set()
    stack.settle()
    assert (stack.stored("thing", "1"), len(stack.effects())) == ({"version": "new"}, 2)


def test_an_older_copy_never_replaces_a_newer(stack):
    name, now = resources.Name("acme", "default", "thing", "1"), times.now()
    with stack.app.app_context(), db.engine.begin() as connection:
        for age in (2, 1, 3):
            resources.save(
                connection, [resources.Copy(name, Spool().put(b'{"age": %d}' % age), now - timedelta(seconds=age))], []
            )
    assert stack.stored("thing", "1") == {"age": 1}


def test_no_copy_serves_an_event_that_came_after_its_fetch_began(lite):
    lite.start_worker(processes=1)  # so that all that is in memory is there for the next event to find
    lite.api.script("1", *({"version": n} for n in range(4)))
    for _ in range(2):
        lite.handled(event(thing=uuid.uuid4().hex, shared="1"))
        lite.handled(event(thing="1"))
    assert [copy.data for copy in lite.events()[-1]["resources"]] == [{"version": 3}]
    assert len(lite.api.paths("things/1")) >= 4 and lite.effects()[-1]["resources"]["thing"] == {"version": 3}


@pytest.mark.parametrize("caught_up", [False, True])
def test_a_clock_that_steps_back_brings_no_old_copy(live, caught_up):
    live.api.script("1", {"version": "old"}, {"version": "new"})
    live.handled(event(thing="1"))
    if caught_up:  # the event seems to be from before the copy, and both are in the past
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(times, "now", lambda: datetime.now(UTC) - timedelta(seconds=60))
            live.post(event(thing="1"))
    else:
        live.sql(sa.update(tables.resources).values(as_of=times.now() + timedelta(seconds=60)))
        live.post(event(thing="1"))
    live.settle()
    assert live.effects()[1]["resources"]["thing"] == live.stored("thing", "1") == {"version": "new"}


def test_once_the_token_is_removed_a_handler_gets_no_old_copy(lite):
    worker = lite.start_worker()
    lite.handled(event(thing="1"))
    worker.kill()
    lite.configure(ACME_API_TOKEN=None)
    lite.start_worker()
    lite.handled(event(thing="1"))
    assert [seen["resources"] for seen in lite.effects()] == [{"thing": {"id": "1"}}, {}]


def test_each_attempt_fetches_afresh(live):
    live.api.script("1", {"behind": True}, {"behind": True}, {"behind": False})
    assert live.handled(event(thing="1", do="raise if behind"))["attempts"] == 3
    assert [seen["resources"]["thing"] for seen in live.effects()] == [{"behind": False}]


def test_a_fetch_that_is_under_way_during_a_delete_stores_nothing(live):
    gate = live.api.hang("1")
    live.post(event(thing="1"))
    wait_for(lambda: live.api.calls)
    live.post(event(type="delete", thing="1"))
    gate.set()
    live.settle()
    assert (live.stored("thing", "1"), [seen["resources"] for seen in live.effects()]) == (None, [{}, {}])


@pytest.mark.parametrize("status", [403, 404, 410])
def test_a_side_resource_that_stays_out_of_reach_is_none_and_a_main_one_fails_the_event(live, status):
    live.api.script("1", *[{"id": "1", "maker": "gone"}] * 3)
    live.api.answer("things/gone", {}, status)
    done = live.handled(event(thing="1"))
    assert (done["state"], done["attempts"], list(live.effects()[0]["resources"])) == ("done", 3, ["thing"])
    shown = live.page(f"events/{done['id']}"), live.cli("events", "show", done["id"]).stdout
    assert all("The handlers got no maker: GET" in text for text in shown)
    assert live.handled(event(thing="gone"))["state"] == "failed"
    assert live.handled(event(type="thing/changed", thing="2", shared="gone"))["state"] == "failed"  # its type names it
    assert live.handled(event(type="things/changed", shared="gone"))["state"] == "failed"  # it has no subject


@pytest.mark.parametrize("keeps", [[7], ["id", "and a datetime"]])
def test_a_resource_that_cannot_be_stored_fails_its_own_event_alone(live, keeps):
    live.post([event(), event(keeps=keeps), event()])
    live.settle()
    assert live.sql("SELECT state, attempts FROM events ORDER BY id") == [("done", 1), ("failed", 3), ("done", 1)]


def test_a_side_resource_is_not_given_up_for_a_passing_fault(live):
    live.api.answer("things/broken", {}, 500)
    assert live.handled(event(thing="1", shared="broken"))["state"] == "failed"


def test_a_short_redacted_part_of_the_apis_explanation_is_kept(live):
    escaped = "".join(f"\\u{ord(letter):04x}" for letter in TOKEN)
    live.api.answer("things/1", f'{{"message": "{escaped} lacks the scope things:read", "more": "{"x" * 9000}"}}', 403)
    failed = live.handled(event(thing="1"))
    said = failed["history"][0]["calls"][0]["said"]
    assert "[secret] lacks the scope things:read" in said and len(said) == 200
    assert said in live.page(f"events/{failed['id']}") and said in live.cli("events", "show", failed["id"]).stdout
    assert "things:read" not in live.log


def test_a_restart_tries_at_once_what_a_wrong_token_held_up_and_nothing_else(stack):
    stack.configure(RETRY_SCHEDULE=600)
    stack.api.script("1", ({}, 401), ({}, 403))
    stack.api.script("2", ({}, 500))
    stack.post([event(thing="1"), event(thing="2"), event(do="raise", times=1)])
    for tries in (1, 2, 3):  # restarting with the token still wrong costs no attempt
        worker = stack.start_worker()
        wait_for(lambda n=tries: [len(e["history"]) for e in stack.events()] == [n, 1, 1])
        worker.kill()
    assert [e["state"] for e in stack.events()] == ["done", "pending", "pending"]


def test_a_wait_is_read_as_seconds_a_date_or_a_unix_time():
    soon = time.time() + 100
    for signal in ("100", formatdate(soon, usegmt=True), str(int(soon))):
        assert _seconds(signal) == pytest.approx(100, abs=10)
    assert [_seconds(junk) for junk in ("", "soon", "-5", "nan", "inf", "Mon, 99 Foo 99999")] == [None] * 6
