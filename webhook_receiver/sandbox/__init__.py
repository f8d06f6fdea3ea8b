"""Stand-ins for the providers, built from their published specs. Production never imports this.

A module named after a provider has its sample events (TYPES, TIMES, `sample`) and a blueprint
`bp` that serves its REST API. A provider without one is served by its own `example`.
"""

import uuid
from datetime import datetime
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from flask import Flask

from app.providers import PROVIDERS
from webhook_receiver.lib import times
from webhook_receiver.lib.modules import optional
from webhook_receiver.lib.strict_json import dig
from webhook_receiver.sandbox import control


def stand_in(provider: str) -> ModuleType | None:
    return optional(f"app.providers.{provider}.sandbox")


def types(provider: str) -> tuple[str, ...]:
    """The event types that have a sample. The first is the usual one."""
    module = stand_in(provider)
    return module.TYPES if module else ("example",)


def sample(provider: str, type: str | None = None, at: datetime | None = None, about: int | None = None) -> Any:
    """A new event. Those made with the same `about` concern the same resources."""
    at, about = at or times.now(), about or uuid.uuid4().int % 10**9
    if module := stand_in(provider):
        return module.sample(type or module.TYPES[0], at, about)
    return PROVIDERS[provider].example(str(about), at)


def restamp(provider: str, payload: Any, at: datetime) -> bool:
    """Move the times that the age check reads. False if the payload has none."""
    found = False
    for event in payload if isinstance(payload, list) else [payload]:
        for *path, last in getattr(stand_in(provider), "TIMES", ()):
            if isinstance(holder := dig(event, *path), dict) and last in holder:
                holder[last], found = times.iso(at), True
    return found


def create_sandbox(token: str) -> Flask:
    """Every provider's API, each under its name. `token` is the one credential they accept."""
    app = Flask(__name__, static_folder=None)
    app.extensions["sandbox"] = control.State(token)
    app.register_blueprint(control.bp, url_prefix="/control")
    for provider in PROVIDERS:
        if module := stand_in(provider):
            app.register_blueprint(module.bp, url_prefix=f"/{provider}")
    return app


def source_settings(provider: str, sandbox_url: str, token: str) -> dict[str, str]:
    """What points a source at its stand-in. One that has none gets no token, so it fetches nothing."""
    own = dict(PROVIDERS[provider].example_settings)
    if not (module := stand_in(provider)):
        return own
    url = f"{sandbox_url}/{provider}{getattr(module, 'API_PATH', '')}"
    return {**own, "API_URL": url, "API_TOKEN": token, **getattr(module, "SETTINGS", {})}
