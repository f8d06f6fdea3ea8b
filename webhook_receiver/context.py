"""What the extension keeps for one app. All of it is under one key, so that it meets nothing of a host's."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import sqlalchemy as sa
from flask import Flask, current_app
from flask_sqlalchemy import SQLAlchemy

if TYPE_CHECKING:
    from webhook_receiver.config import Settings
    from webhook_receiver.contract.provider import Provider

KEY = "webhook_receiver"
T = TypeVar("T")


@dataclass(repr=False)
class Context:
    app: Flask
    db: SQLAlchemy
    app_engine: sa.Engine  # db.engine, for where the dashboard is the current app
    settings: "Settings"
    modules: dict[str, ModuleType]  # each provider's, by its name
    providers: dict[str, "Provider"]
    dashboard: str = ""  # its URL prefix
    job: str = "webhook_receiver.worker.job.run"  # as it is named in Redis
    made: dict[object, Any] = field(default_factory=dict)


def current() -> Context:
    try:
        return current_app.extensions[KEY]
    except KeyError:
        raise RuntimeError("This app has no Receiver. Call Receiver(app, db, providers=[...]) first.") from None


def once_per_app(make: Callable[[], T]) -> Callable[[], T]:
    """As functools.cache, for the current app."""

    @functools.wraps(make, updated=())
    def get() -> T:
        made = current().made
        return made[get] if get in made else made.setdefault(get, make())

    return get
