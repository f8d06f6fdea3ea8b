"""What the extension keeps for one app. All of it is under one key, so that it meets nothing of a host's."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import sqlalchemy as sa
from flask import Flask, current_app
from flask_sqlalchemy import SQLAlchemy
from rq import Queue

from webhook_receiver.config import Settings

KEY = "webhook_receiver"
P = ParamSpec("P")
T = TypeVar("T")

attempt_connection: ContextVar[sa.Connection | None] = ContextVar("attempt_connection", default=None)
"""The connection that is lent to db.session, while this thread runs an event's handlers."""


@dataclass(repr=False)
class Context:
    """The receiver's state for one app, kept in `app.extensions[KEY]`."""

    app: Flask  # In a host, `current_app` may be the dashboard's own small app. This is always the host.
    db: SQLAlchemy
    app_engine: sa.Engine  # `db.engine`, which can be looked up only while `app` is the current app.
    settings: Settings
    modules: dict[str, ModuleType]  # Each provider's module, by the provider's name.
    dashboard: str = ""  # The dashboard's URL prefix.
    job: str = "webhook_receiver.worker.job.run"  # The name under which the worker's function is queued on RQ.
    follow_ups: Queue | None = None  # While `testing.work` runs, this stands in for the queue in Redis.
    test_engine: sa.Engine | None = None  # While `testing` works in a test's own transaction, every statement uses it.
    turned_away: str = ""  # What the app answered to the last `testing.deliver` that it did not let through.
    made: dict[object, Any] = field(default_factory=dict)  # The results that `once_per_app` keeps.


def current() -> Context:
    """Return the receiver's state for the current app."""
    try:
        return current_app.extensions[KEY]
    except KeyError:
        raise RuntimeError("This app has no Receiver. Call Receiver(app, db, providers=[...]) first.") from None


def settings() -> Settings:
    """Return the current app's receiver settings, with its `sources` by provider and name."""
    return current().settings


def once_per_app(make: Callable[[], T]) -> Callable[[], T]:
    """Decorate a function so that its result is made on first use, and kept for the current app."""

    @functools.wraps(make, updated=())
    def get() -> T:
        made = current().made
        if get not in made:
            made.setdefault(get, make())  # If two threads make it at once, the first result stands.
        return made[get]

    return get


def in_this_app(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a function for another thread, so that each call runs in a new context of the current app."""
    app = current().app

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with app.app_context():
            return function(*args, **kwargs)

    return run
