"""Follow-up calls: what they cost, and every way an API can misbehave."""

import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from email.utils import formatdate
from itertools import pairwise

import pytest

from app import db, rates
from app.lib import http, times
from app.lib.streams import MIB
from app.providers.api import _seconds
from app.store import resources
from tests.support.api import Api
from tests.support.handlers import event
from tests.support.servers import wait_for
from tests.support.stack import TOKEN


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


def test_many_large_replies_at_once_do_not_fill_memory(stack):
    reply = json.dumps({"filler": "x" * 9_000_000})
    for number in range(32):
        stack.api.script(str(number), reply)
    stack.post([event(thing=str(number), do="nothing") for number in range(32)])
    worker, peak = stack.start_worker(), 0
    while stack.count("events", "state = 'pending'"):
        peak = max(peak, *(process.memory_info().rss for process in worker.family()))
        time.sleep(0.05)
    assert stack.count("events", "state = 'done'") == 32
    assert peak < 250 * MIB  # the replies alone are 288 MB


def test_a_pause_outlives_redis(lite):
    with lite.app.app_context():
        rates.pause(lite.source(), 60, "Acme answered 429")
        lite.valkey.client.flushall()
        with pytest.raises(rates.Paused, match="429"):
            rates.spend_api_call(lite.source())


def test_a_burst_about_one_resource_costs_one_call(live):
    live.post([event(thing="1") for _ in range(100)])
    live.settle()
    assert (len(live.effects()), live.api.paths()) == (100, ["/acme/things/1"])
    live.post([event(thing=f"own{n}", shared="2") for n in range(40)])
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
    first = stack.start_worker()
    stack.post(event(thing="a", shared="1"))
    wait_for(lambda: stack.api.paths("things/1"))
    stack.freeze(fetcher := first.family()[1])  # so that the second event goes to another worker
    stack.start_worker()
    stack.post(event(thing="b", shared="1"))
    wait_for(lambda: stack.stored("thing", "1"))
    fetcher.resume()
    gate.set()
    stack.settle()
    assert (stack.stored("thing", "1"), len(stack.effects())) == ({"version": "new"}, 2)


def test_an_older_copy_never_replaces_a_newer(stack):
    name, now = resources.Name("acme", "default", "thing", "1"), times.now()
    with stack.app.app_context(), db.engine.begin() as connection:
        for age in (2, 1, 3):
            resources.save(connection, [resources.Copy(name, {"age": age}, now - timedelta(seconds=age))], [])
    assert stack.stored("thing", "1") == {"age": 1}


def test_a_slow_source_delays_no_other_and_blocks_no_post(live):
    gate = threading.Event()
    for number in range(50):
        live.api.script(f"slow{number}", held_until(gate, {"id": number}))
    with ThreadPoolExecutor(50) as pool:
        answers = pool.map(lambda n: live.post(event(thing=f"slow{n}")).status_code, range(50))
    assert list(answers) == [200] * 50
    wait_for(lambda: len(live.api.calls) >= 25)
    live.post(event(thing="quick"), name="other")
    assert [seen["source"] for seen in wait_for(live.effects)] == ["other"]
    gate.set()
    live.settle()
    assert len(live.effects()) == 51


def test_a_429_pauses_that_source_alone_and_costs_no_attempt(live):
    live.api.script("1", *[({}, 429, {"Retry-After": "1"})] * 4)  # more of them than there are attempts
    live.post(event(thing="1"))
    wait_for(lambda: live.valkey.client.keys("receiver:pause:acme/default"))
    live.post(event(thing="2"), name="other")
    live.settle()
    assert [(seen["source"], seen["attempt"]) for seen in live.effects()] == [("other", 1), ("default", 1)]
    tries = [call.at for call in live.api.calls if call.path.endswith("/1")]
    assert len(tries) == 5 and all(later - earlier >= 0.99 for earlier, later in pairwise(tries))


def test_a_wait_is_read_as_seconds_a_date_or_a_unix_time():
    soon = time.time() + 100
    for signal in ("100", formatdate(soon, usegmt=True), str(int(soon))):
        assert _seconds(signal) == pytest.approx(100, abs=10)
    assert [_seconds(junk) for junk in ("", "soon", "-5", "nan", "inf", "Mon, 99 Foo 99999")] == [None] * 6


def test_a_429_with_junk_waits_too(live):
    live.api.script("1", ({}, 429, {"Retry-After": "soon"}))
    assert live.handled(event(thing="1"))["attempts"] == 1
    assert live.api.calls[1].at - live.api.calls[0].at >= 4.9


def test_the_api_rate_is_shared_by_all_workers(stack):
    stack.configure(ACME_API_RATE=40)
    stack.start_worker(), stack.start_worker()
    stack.post([event(thing=str(number)) for number in range(120)])
    wait_for(lambda: len(stack.effects()) == 40 and not stack.count("events", "claim IS NOT NULL"))
    stack.post(event(thing="free"), name="other")
    wait_for(lambda: len(stack.effects()) == 41)
    assert len(stack.api.calls) == 41
    assert stack.count("events", "state = 'pending' AND attempts = 0") == 80
    assert 0 < stack.valkey.client.ttl("receiver:pause:acme/default") <= 61
