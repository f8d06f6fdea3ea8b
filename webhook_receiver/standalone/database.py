"""DATABASE_URL, as Flask-SQLAlchemy's settings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from webhook_receiver.config import instance_path
from webhook_receiver.lib.env import Env, SettingError, with_prefixed
from webhook_receiver.lib.local import make_private_folder
from webhook_receiver.store.database import engine_options


def database_config(environ: Mapping[str, str]) -> dict[str, Any]:
    """Return the app.config entries for DATABASE_URL, or for a SQLite file in the instance folder if it is unset."""
    environ = with_prefixed(environ)
    instance = instance_path(environ)
    url = _database_url(Env(environ), instance)
    if url.get_backend_name() == "sqlite":
        make_private_folder(instance)
    return {"SQLALCHEMY_DATABASE_URI": url, "SQLALCHEMY_ENGINE_OPTIONS": engine_options(url)}


def _database_url(env: Env, instance: Path) -> sa.URL:
    text = env.text("DATABASE_URL")
    if not text:
        if env.has("DYNO"):
            raise SettingError("DATABASE_URL", "must be set on Heroku, where the disk is wiped at each restart")
        return sa.URL.create("sqlite", database=str(instance / "receiver.db"))
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        raise SettingError("DATABASE_URL", "is not a URL") from None
    # An @ in the host is the rest of a password that was not escaped, and errors would show it.
    if url.get_backend_name() in ("postgres", "postgresql") and "@" not in (url.host or ""):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return url
    raise SettingError(
        "DATABASE_URL", "must be PostgreSQL (postgres://user:password@host/name) or SQLite (sqlite:///file)"
    )
