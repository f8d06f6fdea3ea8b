"""What every operator does sooner or later: moving the database, pooling it, failing over, copying it."""

import http.server
import os
import re
import shutil
import socket
import sqlite3
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import timedelta

import psycopg
import pytest
import sqlalchemy as sa

from tests.support.handlers import event
from tests.support.servers import PgBouncer, Relay, Valkey, pgbouncer_program, wait_for
from tests.support.stack import PASSWORD
from tests.support.tables import events
from webhook_receiver import queue
from webhook_receiver.lib import http as client
from webhook_receiver.lib import times
from webhook_receiver.store.dispatch import MAX_EVENTS

on_postgresql = pytest.mark.parametrize("stack", ["postgresql"], indirect=True)


def strict(stack):
    return stack.client.get("/healthz?strict=1").status_code


@on_postgresql
@pytest.mark.parametrize("cure", ["check", "worker"])
def test_an_id_that_collides_after_a_move_is_no_duplicate_and_the_sequence_is_mended(stack, cure):
    for _ in range(9):
        stack.post([event(), event(at="2020-01-01T00:00:00Z")])
    for table in ("events", "rejections"):
        stack.sql(f"ALTER SEQUENCE {table}_id_seq RESTART")
    bodies = [event(), [event(), event()], event(at="2020-01-01T00:00:00Z")]
    assert [stack.post(body).status_code for body in bodies] == [503] * 3
    stack.sql("ALTER SEQUENCE rejections_id_seq RESTART")
    assert "was behind" in (stack.cli("check").stdout if cure == "check" else stack.start_worker() and stack.log)
    assert [stack.post(body).status_code for body in bodies] == [200, 200, 400] and stack.count("events") == 12


@on_postgresql
def test_a_worker_that_starts_before_its_database_mends_the_sequence_later(stack, postgres):
    stack.post([event(), event()])
    stack.sql("ALTER SEQUENCE events_id_seq RESTART")
    name = stack.env["DATABASE_URL"].rpartition("/")[2]
    postgres.run(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    stack.start_worker(1)
    wait_for(lambda: "read-only" in stack.log)
    postgres.run(f"ALTER DATABASE {name} RESET default_transaction_read_only")
    wait_for(lambda: "was behind" in stack.log)
    assert stack.post(event()).status_code == 200


@pytest.mark.skipif(not pgbouncer_program(), reason="PgBouncer is not installed")
@on_postgresql
def test_behind_pgbouncer_nothing_of_ours_outlasts_its_transaction(stack, postgres, request):
    request.addfinalizer((pooler := PgBouncer(postgres).start()).kill)
    stack.configure(DATABASE_URL=pooler.url(stack.env["DATABASE_URL"]))
    stack.start_worker()
    stack.post([event(thing=str(number % 30)) for number in range(100)])
    stack.settle()
    assert len(stack.effects()) == 100
    with psycopg.connect(stack.env["DATABASE_URL"], autocommit=True, prepare_threshold=None) as other:
        names = ("lock_timeout", "idle_in_transaction_session_timeout", "enable_sort")
        seen = {tuple(other.execute(f"SHOW {name}").fetchone()[0] for name in names) for _ in range(30)}
    assert seen == {("0", "0", "on")}


@on_postgresql
@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_a_database_that_is_not_utf8_keeps_any_text(stack, postgres, encoding):
    stack.configure(DATABASE_URL=postgres.new_database(f"ENCODING {encoding} TEMPLATE template0"))
    with stack.app.app_context():
        stack.make_tables()
    stack.start_worker()
    text = "é € 😀 \\xe9 " + "long" * 40
    stack.post([event(id=text, type=text, thing="€", do="raise", message=text), event(at=text)])
    stack.settle()
    (failed,) = stack.events(type=text)
    assert (failed["state"], failed["key"], failed["error"]) == ("failed", text, f"ValueError: {text}")
    assert stack.stored("thing", "€") == {"id": "€"}


def test_after_redis_fails_over_events_go_on_with_no_restart(lite, request):
    request.addfinalizer((name := Relay(lite.valkey.port)).close)
    request.addfinalizer((primary := Valkey().start()).kill)
    lite.configure(REDIS_URL=f"redis://127.0.0.1:{name.port}")
    lite.post(event())
    lite.valkey.client.flushall()  # so that the sweep has a connection too
    lite.start_worker()
    lite.settle()
    name.target = primary.port
    lite.valkey.client.replicaof("127.0.0.1", primary.port)
    lite.post(event())
    lite.settle(20)
    assert wait_for(lambda: strict(lite) == 200) and primary.client.scard("rq:workers")


def test_events_that_could_run_and_do_not_are_a_failure_whatever_the_cause(lite):
    settings = {name: value for name, value in lite.env.items() if name.startswith("ACME__OTHER__")}
    lite.configure(**dict.fromkeys(settings))
    lite.start_worker()  # it was not told of that source
    lite.configure(**settings)
    lite.post(event(), name="other")
    assert strict(lite) == 200
    lite.sql(sa.update(events).values(due_at=times.now() - timedelta(seconds=40)))
    assert (strict(lite), lite.client.get("/healthz").status_code) == (503, 200)
    assert "FAIL  acme/other has events that could run" in lite.cli("check").stdout


def test_a_backlog_that_moves_or_waits_for_its_api_is_healthy(lite):
    lite.configure(ACME_API_RATE=1)
    lite.post([event(thing=str(number)) for number in range(5)])
    lite.post([event(do="take a while") for _ in range(4 * MAX_EVENTS)], name="other")  # more than is claimed
    lite.sql(sa.update(events).values(due_at=times.now() - timedelta(seconds=400)))
    lite.start_worker()
    wait_for(lambda: lite.count("events", "step = 'throttled'") == 4)
    assert {strict(lite) for _ in range(3)} == {200}


def test_a_thread_that_the_fork_leaves_behind_is_named_and_atexit_functions_run(lite):
    lite.use_handlers("""
    import atexit, threading
    unsent = []
    threading.Thread(target=time.sleep, args=[600], name="analytics", daemon=True).start()
    atexit.register(lambda: print(*(f"flushed {key}" for key in unsent)))
    on("*")(lambda event: unsent.append(event.key))
    """)
    worker = lite.start_worker()
    lite.handled(event(id="one"))
    worker.process.terminate(), worker.process.wait(60)
    assert lite.log.count("analytics") == 1 and "register_at_fork" in lite.log and "flushed one" in lite.log
    assert "flushed one" in lite.run(*lite.receiver, "events", "run", 1).stdout


@on_postgresql
def test_a_follow_up_jobs_transaction_has_only_its_own_time_limit(stack):
    stack.use_handlers("""
    def job():
        follow_up(db.session.scalar(sa.text("SHOW idle_in_transaction_session_timeout")))
    """)
    stack.start_worker()
    stack.handled(event())
    queue("default", stack.valkey.client).enqueue("mine.job", job_timeout=3600)
    assert wait_for(stack.effects)[0]["note"] == "0"


def test_a_follow_up_job_that_failed_shows_in_check_the_overview_and_the_metrics(lite):
    lite.start_worker()
    queue("default", lite.valkey.client).enqueue("builtins.int", "private")
    wait_for(lambda: "receiver_follow_up_jobs_failed 1.0" in lite.client.get("/metrics", auth=("admin", PASSWORD)).text)
    assert "1 follow-up has failed" in lite.cli("check").stdout and "1 follow-up on" in lite.page()


@pytest.mark.parametrize("process", ["web", "worker"])
def test_after_a_clean_stop_the_database_file_alone_is_a_whole_copy(lite, process):
    server = lite.start_web() if process == "web" else lite.start_worker()
    lite.post([event(), event()])  # this process keeps its connections open meanwhile
    server.process.terminate(), server.process.wait(60)
    with closing(sqlite3.connect(shutil.copy(lite.folder / "instance/receiver.db", lite.folder / "copy.db"))) as copy:
        assert copy.execute("SELECT count(*) FROM events").fetchone() == (2,)


def test_under_a_path_prefix_the_url_to_copy_and_to_send_to_have_it(lite):
    page = lite.client.get("/dashboard/", base_url="https://example.org/hooks", auth=("admin", PASSWORD)).text
    assert "https://example.org/hooks/webhooks/acme" in page
    lite.configure(SCRIPT_NAME="/hooks")
    for url in ("https://example.org", "https://example.org/hooks/", "https://example.org/hooks/webhooks/acme"):
        sent = lite.cli("send", "acme", "--url", url, "--curl")
        assert "--url https://example.org/hooks/webhooks/acme " in sent.stdout and not sent.stderr
    assert f"{lite.url}/hooks/webhooks/acme " in lite.cli("send", "acme", "--curl").stdout
    sent = lite.cli("send", "acme", "--url", "https://example.org/mine", "--curl")
    assert "--url https://example.org/mine " in sent.stdout and "set SCRIPT_NAME=/mine" in sent.stderr


def test_a_get_on_a_connection_that_a_gateway_forgot_is_made_again_on_a_new_one():
    class Gateway(http.server.BaseHTTPRequestHandler):
        protocol_version, served = "HTTP/1.1", False

        def do_GET(self):
            asked.append(self.command)
            if self.served or self.path == "/never":
                self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                self.close_connection = True
                return
            if self.path == "/together":
                together.wait(10)
            self.served = True
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")

        do_POST = do_GET

    asked, together = [], threading.Barrier(3)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Gateway) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        with ThreadPoolExecutor(3) as pool:  # leaves three connections open, which the gateway then forgets
            replies = pool.map(lambda _: client.request("GET", f"{url}/together", {}), range(3))
        assert [reply.status for reply in replies] == [200] * 3
        assert client.request("GET", url, {}).status == 200
        for method, path in (("POST", "/"), ("GET", "/never")):  # it may have been acted on; the connection was new
            with pytest.raises(client.NoReply):
                client.request(method, url + path, {})
        assert asked[3:] == ["GET", "GET", "POST", "GET"]
        with ThreadPoolExecutor(3) as pool:  # The other two forgotten connections have been dropped too.
            replies = pool.map(lambda _: client.request("POST", f"{url}/together", {}), range(3))
        assert [reply.status for reply in replies] == [200] * 3
        server.shutdown()


def test_check_shows_the_size_of_the_database(stack):
    def size():
        return float(re.search(r"The database holds ([\d,.]+) MB", stack.cli("check").stdout)[1])

    before = size()
    stack.post(event(filler=os.urandom(4_000_000).hex()))
    assert 4 < size() - before < 12
