"""For your tests of handlers and providers. None of this needs Redis, a worker or an account.

with testing.sandbox_settings(acme) as settings:
    app = create_app(settings)
    testing.deliver(app, acme, type="order.created")
    testing.work(app)
"""

import base64
import json
import secrets
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import Any
from urllib.parse import urljoin, urlsplit

import rq
import sqlalchemy as sa
from flask import Flask, Response, request, request_finished
from rq import Queue
from rq.serializers import JSONSerializer
from werkzeug.serving import make_server
from werkzeug.test import TestResponse

from webhook_receiver import sandbox, sources, wire
from webhook_receiver.config import JOBS
from webhook_receiver.context import current, settings
from webhook_receiver.sandbox import sender
from webhook_receiver.sources import prefix_of
from webhook_receiver.store import borrowed, database, events, redis
from webhook_receiver.store.queues import queue_name
from webhook_receiver.tables import Row
from webhook_receiver.worker import foreground, lending

__all__ = ["deliver", "sandbox_settings", "work"]


@contextmanager
def sandbox_settings(*providers: ModuleType) -> Iterator[dict[str, str]]:
    """Serve the providers' stand-in APIs on loopback, and yield the settings of a source for each, pointed at them."""
    token = secrets.token_hex(16)
    server = make_server("127.0.0.1", 0, sandbox.create_sandbox(token, providers), threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    found: dict[str, str] = {}
    for module in providers:
        own = {"SECRET": base64.b64encode(secrets.token_bytes(24)).decode(), "API_RATE": "0"}
        own |= sandbox.source_settings(module, f"http://127.0.0.1:{server.port}", token)
        found |= {prefix_of(module.provider, "default") + name: value for name, value in own.items()}
    try:
        yield found
    finally:
        server.shutdown()
        server.server_close()


def deliver(
    app: Flask,
    provider: ModuleType,
    payload: Any = None,
    *,
    type: str | None = None,
    source: str = "default",
    base_url: str | None = None,
    headers: Mapping[str, str] | None = None,
) -> TestResponse:
    """Sign and post a payload or its bytes, as the provider would. With none, post a new sample of that type.

    It goes through `app.test_client()`. Give `base_url` or more `headers` if the app lets nothing in without them.
    """
    with _as_a_test(app):
        sending = settings().sources.get((provider.provider.name, source))
        if not sending:
            raise LookupError(f"The app has no such source: set {prefix_of(provider.provider, source)}SECRET.")
        type = type or sandbox.types(provider)[0]
        if payload is None:
            payload = sandbox.sample(provider, type)
        body = payload if isinstance(payload, bytes) else provider.provider.unparse(payload)
        path = provider.provider.path(sending)
        headers = dict(headers or {})
        url, options = _find_address(app, path, base_url, headers)
        webhook = sender.prepare(sending, type, body, restamp=False, url=url)
        with request_finished.connected_to(_after_delivery, app):
            return app.test_client().post(path, data=webhook.body, headers=headers | webhook.headers, **options)


def work(app: Flask) -> int:
    """Do here and now all that a worker would, and return how many events that was. Errors are raised.

    It fetches for each pending event and runs its handlers, oldest first. Then it runs their jobs, however long
    those were delayed, and whatever they put on `queue()`. If there is nothing to do because the app turned a
    delivery away, it raises RuntimeError.
    """
    done = 0
    with _as_a_test(app), _follow_ups_in_memory() as follow_ups:
        turned_away = current().turned_away
        current().turned_away = ""
        while pending := _pending():
            for event in pending:
                foreground.commit(settings().sources_and_jobs[event.provider, event.source], event)
            done += sum(event.provider != JOBS.provider for event in pending)
        follow_ups.run_all(app)
    if turned_away and not done:
        cure = "Let webhooks through, or give `deliver` the base_url or headers that the app needs."
        raise RuntimeError(f"There is no event: the app answered {turned_away} before the receiver saw it. {cure}")
    return done


@contextmanager
def _as_a_test(app: Flask) -> Iterator[None]:
    """Enter the app with Redis off, and within the test's transaction if it has one. Leave no connection open."""
    test_engine = _engine_within_fixture(app)
    # A real worker, on a Redis that happens to be configured, must not hear of a test's events.
    with app.app_context(), redis.switched_off():
        current().test_engine = test_engine
        try:
            sources.refresh(patience=60, fresh_seconds=0)  # The test may have added its customer a moment ago.
            yield
        finally:
            current().test_engine = None
            database.disconnect_own()  # A suite may make an app for each test, and keep them all.


def _engine_within_fixture(app: Flask) -> sa.Engine | None:
    """If a fixture has bound db.session to one connection, return an engine that works in its transaction."""
    with app.app_context():
        session = current().db.session
        try:
            bind = session.get_bind()
        except sa.exc.UnboundExecutionError:  # The app's session class chooses a bind for each model.
            return None
        if not isinstance(bind, sa.Connection):
            return None
        session.commit()  # The session may be the test's own, and the end of this block closes it.
    if not bind.in_transaction():
        return None
    engine = borrowed.engine_within(bind)
    lending.guard(engine)
    return engine


def _find_address(app: Flask, path: str, base_url: str | None, headers: dict[str, str]) -> tuple[str, dict[str, Any]]:
    """Return the URL at which the app takes this path, and the arguments that make its test client go there.

    It asks with HEAD, which stores nothing. Some providers sign the URL, so that must be known before the POST.
    """
    options: dict[str, Any] = {}
    if base_url:
        options["base_url"] = base_url
    probe = app.test_client().head(path, headers=headers, **options)

    trusted_hosts = list(app.config.get("TRUSTED_HOSTS") or [])
    if probe.status_code == 400 and trusted_hosts and not base_url:
        options["base_url"] = f"{probe.request.scheme}://{trusted_hosts[0].lstrip('.')}{probe.request.root_path}"
        probe = app.test_client().head(path, headers=headers, **options)

    url = probe.request.base_url
    if probe.location and urlsplit(probe.location).path.endswith(path):  # It leads to https, or the proper host name.
        url = urljoin(url, probe.location)
        options["base_url"] = url.rpartition(path)[0]
    return urljoin(url, path), options


def _after_delivery(_: Flask, response: Response) -> None:
    if wire.LET_THROUGH not in request.environ:
        current().turned_away = f"{response.status} to POST {request.path}"
    elif current().test_engine:
        # The app's own hooks may have opened a savepoint, and closing their session would roll the event back with it.
        current().db.session.commit()


def _pending() -> list[Row]:
    ids = sorted(row.id for page in events.pages(events.Filter(state="pending")) for row in page)
    return [event for event in map(events.get, ids) if event]


class _QueueInMemory(Queue):
    """Keeps what is enqueued in a list. RQ's `enqueue`, `enqueue_in` and `enqueue_at` end in these two methods."""

    def __init__(self) -> None:
        super().__init__(queue_name(), connection=redis.shared().client, serializer=JSONSerializer)
        self._waiting: list[tuple[Callable[..., object], str]] = []

    def enqueue_job(self, job: rq.job.Job, *_: Any, **__: Any) -> rq.job.Job:
        self._waiting.append((job.func, json.dumps([job.args, job.kwargs])))
        return job

    def schedule_job(self, job: rq.job.Job, *_: Any, **__: Any) -> rq.job.Job:
        return self.enqueue_job(job)

    def run_all(self, app: Flask) -> None:
        """Run each once, as a worker would. What they enqueue in turn is not run, since that may never end."""
        for function, arguments in list(self._waiting):
            args, kwargs = json.loads(arguments)
            with app.app_context():
                function(*args, **kwargs)


@contextmanager
def _follow_ups_in_memory() -> Iterator[_QueueInMemory]:
    stand_in = _QueueInMemory()
    current().follow_ups = stand_in
    try:
        yield stand_in
    finally:
        current().follow_ups = None
