"""Each provider's sample events and stand-in API."""

import uuid
from collections.abc import Iterable
from datetime import datetime
from types import ModuleType
from typing import Any

from flask import Flask

from webhook_receiver.context import current
from webhook_receiver.lib import times
from webhook_receiver.lib.modules import optional
from webhook_receiver.lib.strict_json import dig
from webhook_receiver.sandbox import control

Played = ModuleType | str  # a provider's module; or, inside the app's context, its name


def stand_in(provider: Played) -> ModuleType | None:
    return optional(f"{_module(provider).__name__}.sandbox")


def types(provider: Played) -> tuple[str, ...]:
    """The event types that have a sample. The first is the usual one."""
    module = stand_in(provider)
    return module.TYPES if module else ("example",)


def sample(provider: Played, type: str | None = None, at: datetime | None = None, about: int | None = None) -> Any:
    """A new event. Those made with the same `about` concern the same resources."""
    at, about = at or times.now(), about or uuid.uuid4().int % 10**9
    if module := stand_in(provider):
        return module.sample(type or module.TYPES[0], at, about)
    return _module(provider).provider.example(str(about), at)


def restamp(provider: Played, payload: Any, at: datetime) -> bool:
    """Move the times that the age check reads. False if the payload has none."""
    found = False
    for event in payload if isinstance(payload, list) else [payload]:
        for *path, last in getattr(stand_in(provider), "TIMES", ()):
            if isinstance(holder := dig(event, *path), dict) and last in holder:
                holder[last], found = times.iso(at), True
    return found


def create_sandbox(token: str, providers: Iterable[ModuleType]) -> Flask:
    """The providers' APIs, each under its name. `token` is the one credential they accept."""
    app = Flask(__name__, static_folder=None)
    app.extensions["sandbox"] = control.State(token)
    app.register_blueprint(control.bp, url_prefix="/control")
    for provider in providers:
        if module := stand_in(provider):
            app.register_blueprint(module.bp, url_prefix=f"/{provider.provider.name}")
    return app


def source_settings(provider: Played, sandbox_url: str, token: str) -> dict[str, str]:
    """What points a source at its stand-in. One that has none gets no token, so it fetches nothing."""
    own = dict(_module(provider).provider.example_settings)
    if not (module := stand_in(provider)):
        return own
    url = f"{sandbox_url}/{_module(provider).provider.name}{getattr(module, 'API_PATH', '')}"
    return {**own, "API_URL": url, "API_TOKEN": token, **getattr(module, "SETTINGS", {})}


def _module(provider: Played) -> ModuleType:
    return current().modules[provider] if isinstance(provider, str) else provider
