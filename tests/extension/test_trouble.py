"""Trouble shows in the usual monitors, and passes without a restart."""

import json
import os
import re
import resource
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from tests.support.handlers import event
from tests.support.servers import Relay, wait_for
from tests.support.site import db
from tests.support.stack import PASSWORD, TOKEN
from webhook_receiver.store import database

on_postgresql = pytest.mark.parametrize("stack", ["postgresql"], indirect=True)


def health(stack):
    return [stack.client.get(path).status_code for path in ("/healthz", "/healthz?strict=1")]


def failures(stack):
    return " ".join(line for line in stack.cli("check").stdout.splitlines() if line.startswith("FAIL"))


@pytest.mark.slow
def test_strict_health_follows_the_worker(lite):
    assert health(lite) == [200, 503]
    worker = lite.start_worker()
    lite.post([event(do="pause") for _ in range(2)])
    lite.paused_handler()
    assert health(lite) == [200, 200]
    lite.run("rq", "suspend")
    assert health(lite) == [200, 503] and "rq resume" in failures(lite)
    lite.run("rq", "resume")
    wait_for(lambda: health(lite) == [200, 200])
    worker.kill()
    wait_for(lambda: health(lite) == [200, 503])


def test_a_worker_whose_only_process_is_long_at_work_still_counts(lite):
    lite.start_worker(processes=1)
    lite.post(event(do="pause"))
    lite.paused_handler()
    (key,) = lite.valkey.client.smembers("rq:workers")
    lite.valkey.client.hset(key, "last_heartbeat", "2020-01-01T00:00:00.000000Z")
    wait_for(lambda: health(lite) == [200, 200])


@pytest.mark.parametrize("command", ["blpop", "hset", "zadd", "lrange", "hincrby"])
def test_a_worker_that_redis_refuses_does_not_count_and_recovers(lite, command):
    def allow(rule):
        lite.valkey.client.execute_command(
            "ACL", "SETUSER", "app", "on", ">a-redis-password", "~*", "&*", "+@all", rule
        )

    allow(f"-{command}")
    lite.configure(REDIS_URL=lite.valkey.url.replace("//", "//app:a-redis-password@"))
    lite.spawn([*lite.receiver, "worker"])
    wait_for(lambda: f"'{command}'" in lite.log, 60)
    assert health(lite) == [200, 503] and f"'{command}'" in failures(lite)
    lite.post(event())
    allow("+@all")
    lite.settle()
    assert wait_for(lambda: health(lite) == [200, 200]) and "a-redis-password" not in lite.log


def test_a_redis_that_is_too_old_is_named(lite, request):
    relay = Relay(lite.valkey.port, lambda data: re.sub(rb"redis_version:\d", b"redis_version:5", data))
    request.addfinalizer(relay.close)
    lite.configure(REDIS_URL=f"redis://127.0.0.1:{relay.port}")
    lite.spawn([*lite.receiver, "worker"])
    wait_for(lambda: "RQ needs 6.2" in lite.log, 60)
    assert health(lite) == [200, 503] and "RQ needs 6.2" in failures(lite)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="only Linux can limit another process's files")
def test_a_full_disk_shows_in_healthz(lite):
    web = lite.start_web(WEB_CONCURRENCY="1")
    process = web.family()[1]
    size = os.path.getsize(lite.folder / "instance/receiver.db-wal") + 200_000  # room for a probe, but no batch
    process.rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    assert lite.post_over_http([event(filler="x" * 1000) for _ in range(500)]).status == 503
    assert lite.health()["database"] == "down"
    process.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    assert lite.health()["database"] == "ok"


def test_a_full_disk_shows_in_check(lite):
    with lite.app.app_context():
        (engine := database.inbox_engine()).dispose()
        sa.event.listen(engine, "connect", lambda raw, _: raw.execute("PRAGMA max_page_count=1"))
    assert health(lite) == [503, 503] and "disk may be full" in failures(lite)


def test_a_wrong_secret_is_flagged_until_an_event_gets_in(lite):
    path, body, headers = lite.signed(event())
    lite.configure(ACME_SECRET="mistyped")
    lite.client.post(path, data=body, headers=headers)
    wait_for(lambda: "Check ACME_SECRET" in failures(lite))
    assert "acme/default is refusing" in lite.page()
    lite.post(event())
    assert "ACME_SECRET" not in lite.cli("check").stdout + lite.page()


def test_every_source_has_its_series_from_the_start(lite):
    text = lite.client.get("/metrics", auth=("admin", PASSWORD)).text
    for series in (
        "last_event_timestamp_seconds{",
        'deliveries_total{outcome="accepted",',
        'deliveries_total{outcome="bad_signature",',
    ):
        assert f'receiver_{series}provider="acme",source="other"}} 0.0' in text


@pytest.mark.parametrize("reads_logs", ["", "1"])
def test_sentry_hears_of_a_handlers_exception_and_our_lines_outlive_dictconfig(lite, reads_logs):
    lite.use_handlers("""
    import logging.config, sentry_sdk
    from sentry_sdk.integrations.logging import LoggingIntegration

    class ToFile(sentry_sdk.transport.Transport):
        def capture_envelope(self, envelope):
            with open("sentry", "a") as out:
                print(json.dumps(envelope.get_event()), file=out)

    more = [LoggingIntegration(event_level=logging.ERROR)] if os.environ["READS_LOGS"] else []
    sentry_sdk.init("http://key@127.0.0.1:9/1", transport=ToFile, integrations=more)
    to_file = {"class": "logging.FileHandler", "filename": "root"}
    logging.config.dictConfig({"version": 1, "handlers": {"file": to_file}, "root": {"handlers": ["file"]}})
    on("*")(act)
    """)
    worker = lite.start_worker(READS_LOGS=reads_logs)
    lite.post(event(do="raise", message=f"private {TOKEN}"))
    lite.settle()
    worker.process.terminate(), worker.process.wait(60)
    reports = list(filter(None, map(json.loads, (lite.folder / "sentry").read_text().splitlines())))
    assert [r["exception"]["values"][0]["type"] for r in reports if "exception" in r] == ["ValueError"] * 3
    assert [r["level"] for r in reports if "exception" not in r] == (["error"] if reads_logs else [])  # `failed`
    assert "outcome=failed error=ValueError" in lite.log and "private" not in lite.log
    assert "ValueError: private [secret]" in (lite.folder / "root").read_text()


def test_a_discard_and_an_admitted_refusal_each_leave_a_line(lite, caplog):
    lite.post(event(at="2020-01-01T00:00:00Z"))
    lite.cli("rejections", "retry", 1, "--ignore-age")
    lite.cli("events", "discard", 1, "--yes")
    assert caplog.messages[1:] == ["admit source=acme/default refusal=1 count=1 events=1", "discard count=1 events=1"]


@on_postgresql
def test_web_and_worker_recover_from_a_spell_of_read_only(stack, postgres):
    name = stack.env["DATABASE_URL"].rpartition("/")[2]
    stack.start_web(WEB_CONCURRENCY="1"), stack.start_worker()
    postgres.run(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    postgres.run(f"SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity WHERE datname = '{name}'")
    assert [stack.post_over_http(event()).status for _ in range(3)] == [503] * 3
    wait_for(lambda: "read-only" in stack.log)
    postgres.run(f"ALTER DATABASE {name} RESET default_transaction_read_only")
    wait_for(lambda: stack.post_over_http(event(id="after")).status == 200)
    wait_for(lambda: "outcome=done" in stack.log)


@on_postgresql
def test_start_up_and_check_say_what_to_lower(stack, postgres):
    assert "WEB_CONCURRENCY" not in stack.cli("check").stdout
    stack.configure(WEB_CONCURRENCY=5)
    assert "can hold 30 database connections. If your plan allows only 20" in stack.cli("check").stdout
    postgres.run(f"ALTER DATABASE {stack.env['DATABASE_URL'].rpartition('/')[2]} CONNECTION LIMIT 20")
    stack.start_web()
    assert "can hold 30 database connections, and the database allows 20: lower WEB_CONCURRENCY (5)" in stack.log
    stack.configure(WEB_CONCURRENCY=None)
    assert "If old and new processes overlap" in stack.cli("check").stdout


@on_postgresql
def test_options_in_database_url_are_honoured(stack):
    stack.configure(DATABASE_URL=stack.env["DATABASE_URL"] + "?connect_timeout=17")
    with stack.app.app_context():
        for engine in (db.engine, database.inbox_engine()):
            with engine.connect() as connection:
                options = connection.connection.dbapi_connection.info.get_parameters()
                assert (options["connect_timeout"], options["keepalives_idle"]) == ("17", "30")


@on_postgresql
def test_busy_threads_neither_outgrow_the_pool_nor_take_the_inboxs_connection(stack, postgres):
    gate, holding = threading.Event(), []
    with stack.app.app_context():
        engine = stack.db.engine
    ours = f"datname = '{engine.url.database}' AND backend_type = 'client backend'"

    def hold():
        with engine.connect() as connection:
            holding.append(connection)
            gate.wait(30)

    with ThreadPoolExecutor(10) as pool:
        for _ in range(10):
            pool.submit(hold)
        wait_for(lambda: len(holding) >= 3)
        answer, held = stack.post(event()), len(holding)
        opened = postgres.run(f"SELECT count(*) FROM pg_stat_activity WHERE {ours}")
        gate.set()
    assert (answer.status_code, held, opened, len(holding)) == (200, 3, [(4,)], 10)
