"""What is measured, and the load that is put on it. Every request is a distinct, signed Comapi event."""

import hmac
import json
import os
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

from app import db
from app.providers.comapi import sandbox as comapi
from tests.app.stack import AppStack
from tests.support.servers import wait_for
from webhook_receiver.lib import http, times

SECRET = "a signing secret for the benchmark"
CONNECTIONS = 32


def make_events(count, subject=None):
    """Yield distinct events, each about a message of its own unless `subject` names one for all."""
    template = comapi.sample("message.delivered", times.now(), 1)
    run = uuid.uuid4().hex[:8]
    for number in range(count):
        payload = {**template["payload"], "id": subject or str(uuid.uuid4())}
        yield {**template, "eventId": f"{run}-{number:07}", "payload": payload}


def sign(payload):
    """Return a payload's signature and its bytes."""
    body = json.dumps(payload, separators=(",", ":")).encode()
    return hmac.digest(SECRET.encode(), body, "sha1").hex(), body


class Product:
    """The receiver, run as its Procfile says. The other contenders change only what differs."""

    name = "product"
    path = "/webhooks/comapi"
    table = "events"

    def __init__(self, folder, database_url, api, trust_store):
        settings = {"COMAPI_SECRET": SECRET, "COMAPI_API_URL": api, "COMAPI_API_TOKEN": "token", "COMAPI_API_RATE": 0}
        settings |= {"BENCH_SECRET": SECRET, "BENCH_API": api, "HANDLERS": "benchmarks.handlers"}
        settings["SSL_CERT_FILE"] = trust_store
        self.stack = AppStack(folder, database_url, **settings)
        self.web = self.start_web()

    def start_web(self):
        """Start the web server, and wait until it answers."""
        return self.stack.start_web()

    def start_worker(self):
        """Start the worker, and return it for the caller to kill."""
        return self.stack.start_worker()

    def clear(self):
        """Empty the database and Redis."""
        for table in ("event_resources", "resources", "effects", "counts", self.table):
            self.stack.sql(f"DELETE FROM {table}")
        self.stack.valkey.client.flushall()
        self.tidy()

    def tidy(self):
        """Let the database finish its own chores now, and not during another contender's turn."""
        with self.stack.app.app_context(), db.engine.connect() as connection:
            if connection.dialect.name == "postgresql":
                connection.execution_options(isolation_level="AUTOCOMMIT").exec_driver_sql("VACUUM ANALYZE")

    def done(self):
        """Count the events that have been handled."""
        return self.stack.count(self.table, "state = 'done'")

    def post(self, payload, source=""):
        """Send one request, and return the seconds until its answer."""
        signature, body = sign(payload)
        headers = {"Content-Type": "application/json", "X-Comapi-Signature": signature}
        started = time.perf_counter()
        assert http.request("POST", self.stack.url + self.path + (source and f"/{source}"), headers, body).status == 200
        return time.perf_counter() - started

    def load(self, seconds, most=20_000):
        """Run wrk. Return the events answered 200 a second, and the 99th percentile of their latency in ms."""
        events = list(make_events(most))
        file = self.stack.folder / "requests"
        file.write_bytes(b"".join(signature.encode() + b" " + body + b"\n" for signature, body in map(sign, events)))
        script = Path(__file__).with_name("load.lua")
        command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds + 60}s", "--timeout", "60s", "-s", script]
        output = subprocess.run(
            [*command, self.stack.url + self.path, "--", file, str(seconds)], capture_output=True, text=True
        )
        sent, ok, elapsed, p99 = map(float, output.stdout.partition("result ")[2].split())
        assert sent == ok, f"{self.name} answered 200 to only {ok:.0f} of {sent:.0f}"
        self.check_stored([event["eventId"] for event in events[: int(sent)]])
        return ok / elapsed, p99

    def check_stored(self, keys):
        """Fail unless exactly these events of one run were stored."""
        if self.table:
            stored = self.stack.sql(f"SELECT key FROM {self.table} WHERE key LIKE :run", run=keys[0][:8] + "%")
            assert sorted(key for (key,) in stored) == keys, f"{self.name} did not store what it answered 200"


class Textbook(Product):
    """A tutorial's receiver, with RQ's default worker."""

    name = "textbook"
    path = "/textbook"
    table = "textbook_events"

    def start_web(self):
        web = self.stack.spawn(["gunicorn", "-c", "python:benchmarks.textbook_gunicorn", "benchmarks.textbook:app"])
        wait_for(self.stack.health)
        return web

    def start_worker(self):
        return self.stack.spawn([sys.executable, "-c", "from benchmarks import textbook; textbook.work()"])


class CeleryThreads(Textbook):
    """A receiver with Celery's thread pool as its worker."""

    name = "Celery"
    path = "/celery"

    def start_web(self):
        web = self.stack.spawn(["gunicorn", "-c", "python:benchmarks.textbook_gunicorn", "benchmarks.celery_peer:app"])
        wait_for(self.stack.health)
        return web

    def start_worker(self):
        """Two processes of 40 threads, which is what one source gets of the product."""
        one = "celery -A benchmarks.celery_peer:celery worker -P threads -c 40 --without-gossip --without-mingle -n"
        return self.stack.spawn(["sh", "-c", f"{one} one & {one} two & wait"], C_FORCE_ROOT="1")


class OtherRelease(Product):
    """The web server and the worker of another checkout, on today's tables."""

    name = "other release"
    checkout = None

    def start_web(self):
        web = self._spawn("gunicorn", "wsgi:app")
        wait_for(self.stack.health)
        return web

    def start_worker(self):
        return self._spawn("receiver", "worker")

    def _spawn(self, program, argument):
        path = f"{self.checkout}{os.pathsep}{self.stack.folder}"
        (self.stack.folder / "other_handlers.py").write_text(Path(__file__).with_name("handlers.py").read_text())
        command = [self.checkout / ".venv/bin" / program, argument]
        return self.stack.spawn(command, PYTHONPATH=path, HANDLERS="other_handlers")


class VerifyOnly(Textbook):
    """A Flask view that checks the signature and stores nothing."""

    name = "verify only"
    path = "/verify"
    table = None

    def clear(self):
        pass


class Webhook(VerifyOnly):
    """The `webhook` program, which checks the signature and runs /bin/true."""

    name = "webhook"
    path = "/hooks/comapi"

    def start_web(self):
        header = {"source": "header", "name": "X-Comapi-Signature"}
        hook = {"id": "comapi", "execute-command": "/bin/true", "include-command-output-in-response": True}
        hook["trigger-rule"] = {"match": {"type": "payload-hmac-sha1", "secret": SECRET, "parameter": header}}
        hook["trigger-rule-mismatch-http-response-code"] = 401
        (self.stack.folder / "hooks.json").write_text(json.dumps([hook]))
        web = self.stack.spawn(["webhook", "-hooks", "hooks.json", "-ip", "127.0.0.1", "-port", self.stack.port])
        wait_for(self._answers)
        return web

    def _answers(self):
        with suppress(http.NoReply):
            return http.request("GET", self.stack.url, {})
