"""The shared pipeline: batches, duplicates, times, limits and refusals."""

import gzip
import http.client
import json
import socket
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta

import psutil
import pytest
import sqlalchemy as sa
from hypothesis import given
from hypothesis import strategies as st
from psycopg.errors import DeadlockDetected

from tests.support import tables
from tests.support.handlers import event
from tests.support.servers import wait_for
from webhook_receiver import Incoming
from webhook_receiver.lib import strict_json, times
from webhook_receiver.lib.batcher import Batcher
from webhook_receiver.lib.streams import MIB
from webhook_receiver.recovery.backfill import backfill
from webhook_receiver.store import intake, refusals
from webhook_receiver.store.database import disconnect, inbox_engine


def tally(accepted=0, duplicates=0, rejected=0):
    return {"accepted": accepted, "duplicates": duplicates, "rejected": rejected}


def test_a_batch_sets_bad_items_aside_and_takes_the_rest(stack):
    good, stale = event(), event(at="2020-01-01T00:00:00Z")
    items = [json.dumps(item, indent=1) for item in (good, stale, good, {"no": "id"}, 7, event(n=float("nan")))]
    body = f"[ {' ,'.join(items)} ]\n".encode()
    assert stack.post(body).json == tally(1, 1, 4)
    assert [stored["body"] for stored in stack.events()] == [items[0].encode()]
    assert sorted(stack.sql("SELECT reason, body FROM rejections")) == [("stale", body), ("unreadable", body)]
    assert stack.post([stale, stale]).json["error"] == "stale"
    assert stack.post([]).json == tally()


@given(
    st.lists(st.recursive(st.none() | st.integers() | st.text(), st.lists, max_leaves=4)), st.sampled_from([None, 0, 2])
)
def test_reading_an_array_item_by_item_agrees_with_reading_it_whole(value, indent):
    items = list(strict_json.items(json.dumps(value, indent=indent).encode()))
    assert [item for _, item in items] == [json.loads(raw) for raw, _ in items] == value


@pytest.mark.parametrize("body", [b"[1,]", b"[,1]", b"[1 2]", b"[1", b"[", b"[1]]", b"[1] x"])
def test_a_broken_array_is_unreadable(body):
    with pytest.raises(strict_json.Unreadable):
        list(strict_json.items(body))


def test_duplicates_are_decided_by_the_exact_key_at_one_source(stack):
    ids = ["a:b", "a_b", "A:B", "a:b ", "x" * 10_000, "x" * 10_001, 2**70, "\0", "\\u0000", "\ud83d"]
    assert stack.post([event(id=id) for id in ids]).json == tally(len(ids))
    for id in ids:  # restamped, so with new bytes and a new signature
        assert stack.post(event(id=id, again=True)).json == tally(duplicates=1)
    assert stack.post(event(id="a:b"), name="other").json == tally(1)
    assert [stored["key"] for stored in stack.events(source="default")] == [str(id) for id in ids]


@pytest.mark.parametrize("earlier", [{"test": True}, {"window": 0.001}])
def test_a_second_key_stops_counting_when_the_first_would(stack, monkeypatch, earlier):
    def read(payload, delivery):
        return Incoming(payload["id"], "update", payload["at"], other_key="shared", **payload["more"])

    monkeypatch.setattr(stack.provider("acme"), "read", read)
    later = {**earlier, "test": False}
    assert stack.post(event(more=earlier)).json == tally(accepted=1)
    time.sleep(0.01)
    assert stack.post(event(more=later)).json == tally(accepted=1)
    assert stack.post(event(more={})).json == tally(duplicates=1)


def test_twenty_identical_posts_over_two_processes_take_effect_once(stack):
    web, _ = stack.start_web(), stack.start_worker()
    wait_for(lambda: len(web.family()) == 3)
    for body in [event() for _ in range(5)]:
        with ThreadPoolExecutor(20) as pool:
            answers = list(pool.map(stack.post_over_http, [body] * 20))
        assert [answer.status for answer in answers] == [200] * 20
        assert sum(json.loads(answer.body)["accepted"] for answer in answers) == 1
    stack.settle()
    assert len(stack.effects()) == len(stack.events()) == 5


def test_overlapping_batches_in_opposite_orders_are_all_taken(stack):
    stack.start_web()
    batch = [event() for _ in range(1500)]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(stack.post_over_http, [batch, batch[::-1]] * 2))
    assert [answer.status for answer in answers] == [200] * 4
    assert stack.count("events") == sum(json.loads(answer.body)["accepted"] for answer in answers) == 1500


@pytest.mark.parametrize("stack", ["postgresql"], indirect=True)
def test_overlapping_batches_at_two_processes_do_not_deadlock(stack):
    """A write that deadlocks is tried again, so the answers alone would not show it."""
    slowly = "BEGIN PERFORM pg_sleep(0.3); RETURN NEW; END"
    stack.sql(f"CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS '{slowly}'")
    stack.sql("CREATE TRIGGER dawdle BEFORE INSERT ON events FOR EACH ROW EXECUTE FUNCTION dawdle()")
    errors = []

    def post(app, batch):
        with app.app_context():
            sa.event.listen(inbox_engine(), "handle_error", lambda failed: errors.append(failed.original_exception))
        path, raw, headers = stack.signed(batch)
        return app.test_client().post(path, data=raw, headers=headers).json["accepted"]

    second = stack.create_app(stack.env)  # with a writer of its own, as another process has
    now = times.iso(times.now())
    batch = [event(at=now), event(at=now)]  # of one time, so that they are inserted in the order sent
    with ThreadPoolExecutor(2) as pool:
        accepted = list(pool.map(post, [stack.app, second], [batch, batch[::-1]]))
    with second.app_context():
        disconnect()
    assert sorted(accepted) == [0, 2]
    assert [error for error in errors if isinstance(error, DeadlockDetected)] == []


def test_one_items_failure_fails_no_other_in_its_group():
    groups = []

    def divide(numbers):
        groups.append(numbers)
        wait_for(lambda: len(futures) == 4)
        return [12 // number for number in numbers]

    batcher, futures = Batcher(nullcontext(), divide), []
    futures.append(batcher.submit(1))
    wait_for(lambda: groups)
    futures += [batcher.submit(number) for number in (2, 0, 3)]
    assert [type(future.exception(5)) if n == 2 else future.result(5) for n, future in enumerate(futures)] == [
        12,
        6,
        ZeroDivisionError,
        4,
    ]
    assert groups[1] == [2, 0, 3]


@pytest.mark.parametrize(
    "text",
    [f"2026-03-02T10:00:00{fraction}Z" for fraction in ("", ".0", ".00", ".000", ".0000000", ".000000000")]
    + ["2026-03-02T15:30:00+05:30", "2026-03-02T10:00:00", "2026-03-02 10:00:00", "2026-03-02t10:00:00z"],
)
def test_time_formats_name_the_same_instant(text):
    assert times.parse(text) == datetime(2026, 3, 2, 10, tzinfo=UTC)


def test_impossible_times_are_refused_unless_the_check_is_off(lite):
    reasons = {
        "0001-01-01T00:00:00+05:00": "unreadable",
        "9999-12-31T23:59:59-05:00": "unreadable",
        "soon": "unreadable",
    }
    reasons |= {
        "0001-01-02T00:00:00Z": "stale",
        "9999-01-01T00:00:00Z": "future",
        1767225600: "unreadable",
        None: "unreadable",
    }
    assert {at: lite.post(event(at=at)).json["error"] for at in reasons} == reasons
    lite.configure(ACME_MAX_AGE=0)
    assert lite.post([event(at=at) for at in reasons]).json == tally(len(reasons))


def test_through_gunicorn_chunks_no_zone_and_too_much(lite):
    lite.start_web()  # in a zone far from UTC

    def post(body, chunked):
        path, raw, headers = lite.signed(body)
        connection = http.client.HTTPConnection("127.0.0.1", lite.port, timeout=30)
        connection.request("POST", path, iter([raw[:9], raw[9:]]) if chunked else raw, headers)
        reply = connection.getresponse()
        return reply.status, json.load(reply).get("error")

    assert post(event(at=times.iso(times.now() + timedelta(seconds=30)).rstrip("Z")), True) == (200, None)
    for chunked in (True, False):
        exactly = json.dumps(event()).encode().ljust(10 * MIB)
        assert post(exactly, chunked) == (200, None)
        assert post(exactly + b" ", chunked) == (413, "too_large")
        assert post(exactly * 3, chunked) == (413, "too_large")
    assert lite.count("events") == 3


@pytest.mark.slow
def test_many_large_bodies_at_once_do_not_fill_memory(fresh, lite):
    web = lite.start_web()
    body = b" " * (10 * MIB)

    def post(_):
        connection = http.client.HTTPConnection("127.0.0.1", lite.port, timeout=60)
        connection.request("POST", "/webhooks/acme", body)
        return connection.getresponse().status, sum(process.memory_info().rss for process in web.family()[1:])

    with ThreadPoolExecutor(50) as pool:
        statuses, memory = zip(*pool.map(post, range(50)), strict=True)
    assert set(statuses) == {401}
    assert 0 < max(memory) < 400 * MIB  # the bodies alone are 500


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux passes a listener's timeout on")
@pytest.mark.parametrize("hangs_up", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_body_that_stalls_or_breaks_off_is_asked_for_again_and_not_taken_for_a_forgery(lite, hangs_up):
    lite.start_web()
    starts = [b"Content-Length: 100\r\n\r\n{", b"Transfer-Encoding: chunked\r\n\r\n64\r\n{"]
    senders = [socket.create_connection(("127.0.0.1", lite.port), timeout=60) for _ in starts]
    for sender, start in zip(senders, starts, strict=True):
        sender.sendall(b"POST /webhooks/acme HTTP/1.1\r\nHost: x\r\n" + start)
        if hangs_up:
            sender.shutdown(socket.SHUT_WR)
    for sender in senders:
        with sender:
            assert sender.recv(100).startswith(b"HTTP/1.1 503")
    assert (lite.log.count("outcome=incomplete"), lite.count("rejections")) == (2, 0)


def test_compressed_bodies_and_probes(lite):
    answer = lite.post(gzip.compress(json.dumps(event()).encode()), headers={"Content-Encoding": "gzip"})
    assert (answer.status_code, answer.json["error"]) == (415, "unsupported_encoding")
    assert lite.client.head("/webhooks/acme").status_code == 200
    assert lite.client.get("/webhooks/acme").status_code == 405


def test_an_item_too_deep_to_parse_is_set_aside_alone(lite):
    deep = '{"]\\"]": ' + "[" * 50_000 + "]" * 50_000 + "}"
    assert lite.post(f"[{json.dumps(event())},{deep},{json.dumps(event())},{deep}]".encode()).json == tally(2, 0, 2)


def test_limits_of_batch_and_nesting_are_exact(stack):
    assert stack.post([event() for _ in range(5000)]).json == tally(5000)
    answer = stack.post([event() for _ in range(5001)])
    assert (answer.status_code, answer.json["error"]) == (413, "too_large")
    assert stack.post(event(deep=json.loads("[" * 199 + "]" * 199))).json == tally(1)
    assert "nested" in stack.post(event(deep=json.loads("[" * 200 + "]" * 200))).json["detail"]


def peak_memory(stack, body):
    path, raw, headers = stack.signed(body)
    tracemalloc.start()
    try:
        return stack.client.post(path, data=raw, headers=headers).status_code, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_memory_grows_in_proportion_and_stops_at_the_limit(lite):
    lite.post([event(), event()])
    (_, usual), (_, tenfold) = (peak_memory(lite, [event() for _ in range(size)]) for size in (500, 5000))
    assert tenfold < 12 * usual
    status, peak = peak_memory(lite, b"[" + b"{}," * 3_000_000 + b"{}]")  # 200 MB, if it were all parsed
    assert (status, peak < 60 * MIB) == (413, True)


def test_a_repeated_refusal_is_only_counted(stack):
    body = event()
    for _ in range(3):
        stack.post(body, headers={"X-Acme-Signature": "00"})
    wait_for(lambda: stack.sql("SELECT seen FROM rejections") == [(3,)])


@pytest.mark.slow
def test_unsigned_floods_are_capped_and_push_out_nothing_signed(stack, monkeypatch):
    stack.post(event(at="2020-01-01T00:00:00Z"))
    with monkeypatch.context() as patch:
        patch.setattr(refusals, "may_keep_unsigned", lambda delivery: True)  # as a slower flood would be
        for number in range(520):
            stack.client.post("/webhooks/acme", data=str(number))
        stack.post(event())  # waits for the writes before it
        assert stack.count("rejections", "NOT signed") == 500
        for number in range(20):
            stack.client.post("/webhooks/acme", data=str(number).ljust(MIB))
    assert stack.post(event()).json == tally(1)
    assert stack.sql("SELECT sum(length(body)) FROM rejections WHERE NOT signed")[0][0] <= 16 * MIB
    assert stack.count("rejections", "signed") == 1


def test_unsigned_posts_past_the_rate_are_counted_but_not_kept(lite):
    for number in range(12):  # each uses a third of the allowance
        assert lite.client.post("/webhooks/acme", data=str(number).ljust(MIB)).status_code == 401
    assert lite.post(event()).json == tally(1)
    assert 0 < lite.count("rejections") < 12
    assert lite.sql("SELECT sum(value) FROM counts WHERE label = 'missing_signature'") == [(12,)]


def test_refusals_that_share_a_commit_share_one_insert(stack, monkeypatch):
    """Signed events wait for that commit, and in a flood each statement is slow."""
    group, statements = [], []
    monkeypatch.setattr(intake, "save", lambda verdict: group.append(verdict) or [])
    for body in "a", "b", "a", "c", "a":
        stack.client.post("/webhooks/acme", data=body)
    with stack.app.app_context(), stack.db.engine.begin() as connection:
        sa.event.listen(connection, "before_cursor_execute", lambda _, __, sql, *___: statements.append(sql))
        for _ in range(2):
            refusals.keep(connection, group)
        kept = {row.body: row for row in connection.execute(sa.select(tables.refusals))}
    assert {body: row.seen for body, row in kept.items()} == {b"a": 6, b"b": 2, b"c": 2}
    assert [kept[b"a"].received_at, kept[b"a"].last_at] == [each.delivery.received_at for each in group[::4]]
    assert sum(sql.startswith("INSERT") for sql in statements) == 2


def test_signed_posts_get_through_a_flood(stack):
    stack.start_web()

    def post(number):
        if number % 20 == 0:
            return stack.post_over_http(event()).status
        connection = http.client.HTTPConnection("127.0.0.1", stack.port, timeout=30)
        connection.request("POST", "/webhooks/acme", str(number))
        return connection.getresponse().status

    with ThreadPoolExecutor(40) as pool:
        statuses = list(pool.map(post, range(600)))
    assert (statuses.count(200), statuses.count(401), stack.count("events")) == (30, 570, 30)


def test_a_backfills_memory_does_not_grow_with_its_size(lite):
    def peak(count):
        tracemalloc.start()
        with lite.app.app_context():
            added = backfill(lite.source(), ((event(filler="x" * 10_000), times.now()) for _ in range(count)))["added"]
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert added == count
        return most

    assert peak(300) * 2 > peak(1500)


def test_threads_take_turns_at_the_limiter_which_is_not_safe_for_them(lite, monkeypatch):
    inside = []
    most_at_once = []

    def acquire_entry(*_, **__):
        inside.append(1)
        time.sleep(0.02)
        most_at_once.append(len(inside))
        inside.pop()
        return True

    monkeypatch.setattr("limits.storage.MemoryStorage.acquire_entry", acquire_entry)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda body: lite.app.test_client().post("/webhooks/acme", data=body), "abcd"))
    assert most_at_once == [1] * 4
