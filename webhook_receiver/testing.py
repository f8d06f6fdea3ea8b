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
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import rq
from flask import Flask
from rq import Queue
from rq.serializers import JSONSerializer
from werkzeug.serving import make_server
from werkzeug.test import TestResponse

from webhook_receiver import sandbox, sources
from webhook_receiver.context import current, settings
from webhook_receiver.sandbox import sender
from webhook_receiver.sources import prefix_of
from webhook_receiver.store import events, redis
from webhook_receiver.store.queues import queue_name
from webhook_receiver.tables import Row
from webhook_receiver.worker import foreground

__all__ = ["deliver", "sandbox_settings", "work"]


@contextmanager
def sandbox_settings(*providers: ModuleType) -> Iterator[dict[str, str]]:
    """Serves the providers' stand-in APIs on loopback. Gives the settings of a source for each, pointed at them."""
    token, found = secrets.token_hex(16), dict[str, str]()
    server = make_server("127.0.0.1", 0, sandbox.create_sandbox(token, providers), threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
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
    app: Flask, provider: ModuleType, payload: Any = None, *, type: str | None = None, source: str = "default"
) -> TestResponse:
    """Sign and post a payload or its bytes, as the provider would. With none, a new sample of that type."""
    with app.app_context():
        sources.refresh(patience=60, fresh_seconds=0)  # The test may have added its customer a moment ago.
        sending = settings().sources.get((provider.provider.name, source))
        if not sending:
            raise LookupError(f"The app has no such source: set {prefix_of(provider.provider, source)}SECRET.")
        type = type or sandbox.types(provider)[0]
        if payload is None:
            payload = sandbox.sample(provider, type)
        body = payload if isinstance(payload, bytes) else provider.provider.unparse(payload)
        url = f"http://localhost{provider.provider.path(sending)}"
        webhook = sender.prepare(sending, type, body, restamp=False, url=url)
        with redis.switched_off():  # A real worker on a Redis that happens to be configured must not hear of it.
            return app.test_client().post(url, data=webhook.body, headers=webhook.headers)


def work(app: Flask) -> int:
    """Do here and now all that a worker would, and return how many events and jobs that was. Errors are raised.

    It fetches for each pending event and runs its handlers, oldest first. Then it runs their jobs, however long
    those were delayed, and whatever they put on `queue()`.
    """
    done = 0
    with app.app_context(), redis.switched_off(), _follow_ups_in_memory() as follow_ups:
        sources.refresh(patience=60, fresh_seconds=0)
        while pending := _pending():
            for event in pending:
                foreground.commit(settings().sources_and_jobs[event.provider, event.source], event)
            done += len(pending)
        follow_ups.run_all(app)
    return done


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
