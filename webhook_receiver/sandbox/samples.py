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

Played = ModuleType | str
"""A provider's module. Inside the app's context, its name will do."""


def stand_in(provider: Played) -> ModuleType | None:
    """Return the provider's `sandbox` module, or None if it has none."""
    return optional(f"{_module(provider).__name__}.sandbox")


def types(provider: Played) -> tuple[str, ...]:
    """Return the event types that have a sample. The first is the usual one."""
    module = stand_in(provider)
    return module.TYPES if module else ("example",)


def sample(provider: Played, type: str | None = None, at: datetime | None = None, about: int | None = None) -> Any:
    """Make a new event. Those made with the same `about` concern the same resources."""
    at = at or times.now()
    about = about or uuid.uuid4().int % 10**9
    if module := stand_in(provider):
        return module.sample(type or module.TYPES[0], at, about)
    return _module(provider).provider.example(str(about), at)


def restamp(provider: Played, payload: Any, at: datetime) -> bool:
    """Set the times in a payload that the age check reads, in place. Return False if it has none."""
    found = False
    events = payload if isinstance(payload, list) else [payload]
    for event in events:
        for *path, last in getattr(stand_in(provider), "TIMES", ()):
            holder = dig(event, *path)
            if isinstance(holder, dict) and last in holder:
                holder[last] = times.iso(at)
                found = True
    return found


def create_sandbox(token: str, providers: Iterable[ModuleType]) -> Flask:
    """Make an app that serves each stand-in under its provider's name. `token` is the one credential they accept."""
    app = Flask(__name__, static_folder=None)
    app.extensions["sandbox"] = control.State(token)
    app.register_blueprint(control.bp, url_prefix="/control")
    for provider in providers:
        if module := stand_in(provider):
            app.register_blueprint(module.bp, url_prefix=f"/{provider.provider.name}")
    return app


def source_settings(provider: Played, sandbox_url: str, token: str) -> dict[str, str]:
    """Return the settings that point a source at its stand-in. Without one it gets no token, and fetches nothing."""
    own = dict(_module(provider).provider.example_settings)
    module = stand_in(provider)
    if not module:
        return own
    url = f"{sandbox_url}/{_module(provider).provider.name}{getattr(module, 'API_PATH', '')}"
    return {**own, "API_URL": url, "API_TOKEN": token, **getattr(module, "SETTINGS", {})}


def _module(provider: Played) -> ModuleType:
    return current().modules[provider] if isinstance(provider, str) else provider
