"""For your tests of handlers and providers. None of this needs Redis, a worker or an account.

with testing.sandbox_settings(acme) as settings:
    app = create_app(settings)
    testing.deliver(app, acme, type="order.created")
    testing.work(app)
"""

import base64
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from flask import Flask
from werkzeug.serving import make_server
from werkzeug.test import TestResponse

from webhook_receiver import sandbox
from webhook_receiver.context import settings
from webhook_receiver.sandbox import sender
from webhook_receiver.sources import prefix_of
from webhook_receiver.store import events, redis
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
        redis.do_without()
        if not (sending := settings().sources.get((provider.provider.name, source))):
            raise LookupError(f"The app has no such source: set {prefix_of(provider.provider, source)}SECRET.")
        type = type or sandbox.types(provider)[0]
        payload = sandbox.sample(provider, type) if payload is None else payload
        body = payload if isinstance(payload, bytes) else provider.provider.unparse(payload)
        url = f"http://localhost{provider.provider.path(sending)}"
        webhook = sender.prepare(sending, type, body, restamp=False, url=url)
    return app.test_client().post(url, data=webhook.body, headers=webhook.headers)


def work(app: Flask) -> int:
    """Fetch for each pending event and run its handlers, here, oldest first. Errors are raised. Returns how many."""
    with app.app_context():
        redis.do_without()
        pending = sorted(row.id for page in events.pages(events.Filter(state="pending")) for row in page)
        for event in filter(None, map(events.get, pending)):
            foreground.commit(settings().sources[event.provider, event.source], event)
    return len(pending)
