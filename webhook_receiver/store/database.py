"""The receiver's engines and transactions. Each function here works on both databases.

sqlite.py and postgresql.py hold what only one of them needs.
"""

import os
import re
import secrets
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from webhook_receiver.config import Settings
from webhook_receiver.context import current, once_per_app, settings
from webhook_receiver.lib.env import SettingError
from webhook_receiver.store import postgresql, sqlite
from webhook_receiver.tables import tables

POOL_SIZE = 3  # Connections in each process. capacity.py adds them up.
_THIS_START = f"{re.sub('[^A-Za-z0-9.-]', '', socket.gethostname())[:20]}-{secrets.token_hex(4)}"


def process_name(pid: int | None = None) -> str:
    """Return a name for this process, or for one forked from it, that no other on the database has."""
    return f"{_THIS_START}-{pid or os.getpid()}"


def on_postgresql() -> bool:
    """Return whether the app's database is PostgreSQL. If not, it is SQLite."""
    return settings().database_url.get_backend_name() == "postgresql"


def describe(error: BaseException) -> str:
    """Return the first line of an error, without the statement, its values or any secret."""
    cause = getattr(error, "orig", None) or error
    first_line = settings().redact(str(cause)).partition("\n")[0]
    if not first_line:
        return type(cause).__name__
    return f"{type(cause).__name__}: {first_line}"


# Engines


def prepare() -> None:
    """Check the app's database, and tune a standalone app's engine. This connects to nothing: the app may fork."""
    name = current().app_engine.dialect.name
    if name not in ("postgresql", "sqlite"):
        raise SettingError("The database", f"is {name}, and the receiver works only on PostgreSQL and SQLite")
    if settings().standalone:
        prepare_connections(current().app_engine, settings())


def prepare_connections(engine: sa.Engine, config: Settings) -> None:
    """Set up each connection that an engine makes, as the receiver's statements need it."""
    if engine.dialect.name == "sqlite":
        sqlite.prepare(engine, config)
    else:
        postgresql.prepare(engine, process_name)


def engine_options(url: sa.URL) -> dict[str, Any]:
    """Return the arguments for `create_engine` that the receiver's statements need."""
    options: dict[str, Any] = {"hide_parameters": True}  # Parameters hold payloads, and would appear in errors.
    if url.get_backend_name() == "postgresql":
        connect_args = {name: value for name, value in postgresql.CONNECT_ARGS.items() if name not in url.query}
        options.update(pool_size=POOL_SIZE, max_overflow=0, pool_use_lifo=True, connect_args=connect_args)
    return options


def engine() -> sa.Engine:
    """Return the engine for the receiver's own statements."""
    return current().test_engine or _usual_engine()


def inbox_engine() -> sa.Engine:
    """Return an engine of one connection for the inbox's writer, so that slow pages cannot keep a webhook waiting."""
    return current().test_engine or _usual_inbox_engine()


def disconnect() -> None:
    """Close every idle connection, the receiver's and the app's."""
    disconnect_own()
    for each in current().db.engines.values():
        each.dispose()


def disconnect_own() -> None:
    """Close the idle connections of the engines that the receiver has made for itself."""
    for each in {_usual_engine(), _usual_inbox_engine()} - {current().app_engine}:
        each.dispose()


@once_per_app
def _usual_engine() -> sa.Engine:
    if settings().standalone:
        return current().app_engine
    return _own_engine(POOL_SIZE)  # A host's engine keeps its own options and pragmas.


@once_per_app
def _usual_inbox_engine() -> sa.Engine:
    made = _own_engine(1)
    if on_postgresql():
        postgresql.send_arrays_as_binary(made)
    return made


def _own_engine(pool_size: int) -> sa.Engine:
    """Make another engine for the app's database."""
    app_engine = current().app_engine
    if isinstance(app_engine.pool, sa.StaticPool):  # The database is in memory, where no other engine could see it.
        return app_engine
    url = app_engine.url
    if on_postgresql():
        url = url.set(drivername="postgresql+psycopg")
    options = engine_options(url)
    options["pool_size"] = pool_size
    # The app's own arguments may turn on TLS, or set a search path.
    apps_arguments = current().app.config["SQLALCHEMY_ENGINE_OPTIONS"].get("connect_args", {})
    options["connect_args"] = options.get("connect_args", {}) | apps_arguments
    made = sa.create_engine(url, **options)
    prepare_connections(made, settings())
    sa.event.listen(app_engine, "engine_disposed", lambda _: made.dispose())
    return made


# Connections and transactions


@contextmanager
def transaction() -> Iterator[sa.Connection]:
    """Begin a transaction for the receiver's own writes. If this process stalls in it, PostgreSQL ends it."""
    with engine().begin() as connection:
        limit_waits(connection)
        yield connection


def handlers_connection() -> sa.Connection:
    """Return a connection of the app's own engine, so that a handler finds the database as the app's views do."""
    if current().test_engine:
        return engine().connect()
    connection = current().app_engine.connect()
    if settings().standalone:  # Its engine is prepared already.
        return connection
    if on_postgresql():
        postgresql.prepare_hosts_connection(connection, engine(), process_name())
    else:
        sqlite.lock_before_writing(connection, settings())
    return connection


def limit_waits(connection: sa.Connection, for_locks: str = "DEFAULT") -> None:
    """Limit how long this transaction may stall on PostgreSQL, and how long it waits for a lock.

    Every setting and lock in this module ends with its transaction, because a pooler then shares the connection.
    """
    if on_postgresql():
        connection.exec_driver_sql(
            f"SET LOCAL idle_in_transaction_session_timeout = '30s'; SET LOCAL lock_timeout = {for_locks}"
        )


def end_transactions(connection: sa.Connection, process: str) -> None:
    """Free the locks of a process that has stalled. SQLite has no way to do so."""
    if on_postgresql():
        connection.execute(postgresql.END_TRANSACTIONS, {"process": process})


def checkpoint() -> None:
    """Move SQLite's log into its file, so that a copy of the file is whole and the log holds nothing old."""
    if not on_postgresql():
        with engine().connect() as connection:
            connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")


# Locks


def wait_for_lock(connection: sa.Connection, name: str) -> None:
    """Wait until no other transaction holds a lock of this name. SQLite has only one writer at a time anyway.

    In the same round trip this does what `prefer_indexes` does, and lets the transaction stall for 10 s at most.
    """
    if on_postgresql():
        connection.execute(postgresql.WAIT_FOR_LOCK, {"name": name})


def take_write_lock(connection: sa.Connection) -> None:
    """Take SQLite's write lock, so that nothing that is read can change. SQLite has no FOR SHARE."""
    if not on_postgresql():
        connection.execute(sa.delete(tables().counts).where(sa.false()))  # Any write takes it, even of no rows.


@contextmanager
def while_locked(callback: Callable[[], None]) -> Iterator[None]:
    """Within the block, call this again and again whenever this thread waits long for SQLite's write lock."""
    token = sqlite.on_long_wait.set(callback)
    try:
        yield
    finally:
        sqlite.on_long_wait.reset(token)


# Steering the planner


def prefer_indexes(connection: sa.Connection) -> None:
    """Leave PostgreSQL's planner only the ordered indexes, for this transaction."""
    if on_postgresql():
        connection.exec_driver_sql(postgresql.PREFER_INDEXES)


def without_index(condition: sa.ColumnElement[bool]) -> sa.ColumnElement[bool]:
    """Hide a condition from the planner, so that it finds the rows by their ids and only then tests them.

    This relies on neither database matching `(condition) IS TRUE` to an index. With stale statistics, a planner
    would otherwise read an index of the whole backlog to find forty events. tests/extension/test_flat.py guards it.
    """
    return condition.is_(True)
