"""Redis and the database go away and come back."""

import asyncio
import signal
import ssl
import subprocess
import threading
from contextlib import suppress

import pytest
import sqlalchemy as sa
from redis import RedisError

from tests.support.handlers import event
from tests.support.providers import acme
from tests.support.servers import Postgres, postgres_folder, wait_for
from tests.support.site import db
from tests.support.stack import Stack, source_settings
from webhook_receiver.store import intake, redis
from webhook_receiver.store.database import inbox_engine

FAULTS = {
    "down": (lambda redis: redis.kill(), lambda redis: redis.start()),
    "frozen": (lambda redis: redis.signal_all(signal.SIGSTOP), lambda redis: redis.signal_all(signal.SIGCONT)),
    "full": (
        lambda redis: redis.client.config_set("maxmemory", 1),
        lambda redis: redis.client.config_set("maxmemory", 0),
    ),
    "cut off": (lambda redis: redis.client.client_kill_filter(_type="normal"), lambda redis: None),
}


def test_events_are_taken_whatever_befalls_redis_and_finish_when_it_is_back(stack):
    worker = stack.start_worker()
    processes, sent = worker.family(), []
    for name, (damage, repair) in FAULTS.items():
        damage(stack.valkey)
        for _ in range(3):
            sent.append(event(thing=name))
            assert stack.post(sent[-1]).json["accepted"] == 1
        health = stack.client.get("/healthz")
        assert health.status_code == 200 and (name not in ("down", "frozen") or health.json["redis"] == "down")
        repair(stack.valkey)
        stack.settle()
    assert sorted(seen["key"] for seen in stack.effects()) == sorted(body["id"] for body in sent)
    assert worker.family() == processes
    assert wait_for(lambda: stack.client.get("/healthz").json["workers"]) == 1


def test_a_request_waits_for_a_silent_redis_once_and_briefly(lite):
    with lite.app.app_context():
        shared = redis.shared()
    options = shared.client.connection_pool.connection_kwargs
    assert options["socket_timeout"] + options["socket_connect_timeout"] < 1 and options["retry"]._retries == 0
    lite.valkey.signal_all(signal.SIGSTOP)
    assert lite.post(event()).status_code == 200
    shared.rest_until += 60  # so that the moment lasts, however slow this machine is
    with lite.app.app_context(), pytest.raises(RedisError, match="not being tried"):
        redis.redis()


def test_a_job_that_was_flushed_or_never_queued_is_made_up_for(stack):
    stack.post(event(id="flushed"))
    stack.valkey.client.flushall()
    stack.start_worker()
    stack.settle()
    with pytest.MonkeyPatch.context() as patch:  # as if the process died between commit and enqueue
        patch.setattr(intake, "dispatch", lambda source, connection: None)
        stack.post(event(id="never queued"))
    stack.settle()
    assert [seen["key"] for seen in stack.effects()] == ["flushed", "never queued"]


def test_a_failed_commit_is_a_503_with_no_job(stack):
    jobs_at_commit = []

    def refuse(connection):
        jobs_at_commit.append(stack.valkey.client.keys("rq:job:*"))  # an assertion here would only be another 503
        raise sa.exc.OperationalError("COMMIT", {}, OSError("disk full"))

    with stack.app.app_context():
        sa.event.listen(engine := inbox_engine(), "commit", refuse)
    for body in (event(), event(at="2020-01-01T00:00:00Z")):  # a refusal that cannot be kept must be resent too
        answer = stack.post(body)
        assert (answer.status_code, answer.json["error"]) == (503, "unavailable")
    assert stack.client.post("/webhooks/acme", data="{}").status_code == 401
    assert stack.client.get("/healthz").status_code == 503
    sa.event.remove(engine, "commit", refuse)
    assert jobs_at_commit and not any(jobs_at_commit)
    assert (stack.count("events"), stack.valkey.client.keys("rq:job:*")) == (0, [])


def test_a_slow_commit_is_a_503_and_the_resend_a_duplicate(stack, monkeypatch):
    committing = threading.Event()
    gate = threading.Event()
    body = event()

    def hold(connection):
        committing.set()
        gate.wait(30)

    with stack.app.app_context():
        sa.event.listen(inbox_engine(), "commit", hold, once=True)
    with monkeypatch.context() as patch:
        patch.setattr(intake, "PATIENCE", 0.5)
        assert stack.post(body).status_code == 503
    assert committing.wait(30)
    assert stack.valkey.client.keys("rq:job:*") == []
    gate.set()
    assert stack.post(body).json["duplicates"] == 1


@pytest.mark.parametrize("stack", ["postgresql"], indirect=True)
def test_a_locked_row_holds_up_only_its_own_duplicate(stack):
    stack.post(body := event())
    with stack.app.app_context(), db.engine.begin() as stalled:
        stalled.execute(sa.text("UPDATE events SET attempts = 0"))
        assert [stack.post(each).status_code for each in (body, event())] == [503, 200]


def test_every_commit_is_synced(stack):
    checks = (
        ["SHOW synchronous_commit", "SHOW fsync"]
        if stack.env["DATABASE_URL"]
        else ["PRAGMA synchronous", "PRAGMA journal_mode"]
    )
    with stack.app.app_context():
        for engine in (inbox_engine(), db.engine):
            with engine.connect() as connection:
                assert [connection.scalar(sa.text(check)) for check in checks] in (["on", "on"], [2, "wal"])


@pytest.mark.skipif(not postgres_folder(), reason="PostgreSQL is not installed")
def test_web_and_worker_outlive_postgresql(tmp_path, request):
    postgres = Postgres().start()
    request.addfinalizer(postgres.remove)
    stack = Stack(tmp_path, postgres.new_database(), SWEEP_SECONDS=0.5, **source_settings(acme, "http://127.0.0.1:9"))
    request.addfinalizer(stack.close)
    stack.start_web(), stack.start_worker()
    assert stack.post_over_http(event(id="before")).status == 200
    stack.settle()

    postgres.run("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname LIKE 'test%'")
    assert stack.post_over_http(event(id="after idle connections were closed")).status == 200
    wait_for(lambda: "event=2 type=update number=1 outcome=done" in stack.log)

    postgres.kill()
    assert (stack.post_over_http(event(id="resent")).status, stack.health()["database"]) == (503, "down")
    postgres.start()
    assert stack.post_over_http(event(id="resent")).status == 200
    stack.settle()
    assert [seen["key"] for seen in stack.effects()] == ["before", "after idle connections were closed", "resent"]
    assert "a-database-password" not in stack.log and "Traceback" not in stack.log


@pytest.fixture
def tls_port(lite):
    """Redis behind TLS with a self-signed certificate, as on Heroku. Not every server is built with TLS."""
    pem = lite.folder / "server.pem"
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=redis", "-keyout", "-"]
    pem.write_bytes(subprocess.run(make, check=True, capture_output=True).stdout)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    loop = asyncio.new_event_loop()

    async def pump(reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def relay(reader, writer):
        redis_reader, redis_writer = await asyncio.open_connection("127.0.0.1", lite.valkey.port)
        await asyncio.gather(pump(reader, redis_writer), pump(redis_reader, writer))

    server = loop.run_until_complete(asyncio.start_server(relay, "127.0.0.1", 0, ssl=context))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    yield server.sockets[0].getsockname()[1]
    loop.call_soon_threadsafe(server.close)


def test_a_self_signed_redis_is_refused_by_name_until_allowed(lite, tls_port):
    lite.configure(REDIS_URL=f"rediss://127.0.0.1:{tls_port}")
    assert "REDIS_TLS_VERIFY=0" in lite.cli("check").stdout
    lite.configure(REDIS_TLS_VERIFY=0)
    lite.start_worker()
    assert lite.handled(event(thing="1"))["state"] == "done"
    assert "3 workers" in lite.run("rq", "info", REDIS_URL=f"{lite.env['REDIS_URL']}?ssl_cert_reqs=none").stdout
    assert "REDIS_TLS_VERIFY=0" not in lite.log
    lite.configure(REDIS_TLS_VERIFY=1)
    lite.spawn([*lite.receiver, "worker"])
    wait_for(lambda: "REDIS_TLS_VERIFY=0" in lite.log, 60)
