"""Connections, and the few places where SQLite and PostgreSQL differ."""

import codecs
import os
import re
import secrets
import socket
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import sqlalchemy as sa
from psycopg.types.array import ListBinaryDumper

from webhook_receiver.config import Settings
from webhook_receiver.context import current, once_per_app, settings
from webhook_receiver.lib import columns
from webhook_receiver.lib.env import SettingError
from webhook_receiver.lib.secrecy import forget_locals
from webhook_receiver.tables import tables

POOL_SIZE = 3  # in each process; capacity.py adds them up
attempt_connection: ContextVar[sa.Connection | None] = ContextVar("attempt_connection", default=None)
_while_locked: ContextVar[Callable[[], None]] = ContextVar("while_locked", default=lambda: None)
_THIS_START = f"{re.sub('[^A-Za-z0-9.-]', '', socket.gethostname())[:20]}-{secrets.token_hex(4)}"


def process_name(pid: int | None = None) -> str:
    """Names this process, or one forked from it, among all that share the database."""
    return f"{_THIS_START}-{pid or os.getpid()}"


def prepare() -> None:
    """Connect to nothing yet: the app may go on to fork."""
    if (name := current().app_engine.dialect.name) not in ("postgresql", "sqlite"):
        raise SettingError("The database", f"is {name}, and the receiver works only on PostgreSQL and SQLite")
    if settings().standalone:
        prepare_connections(engine(), settings())


@once_per_app
def engine() -> sa.Engine:
    """For the receiver's own statements. A host's engine keeps its options and pragmas, so we make another."""
    return current().app_engine if settings().standalone else _own_engine(POOL_SIZE)


@once_per_app
def inbox_engine() -> sa.Engine:
    """One connection that only the inbox's writer uses, so that slow pages cannot keep a webhook waiting."""
    made = _own_engine(1)
    if on_postgresql():
        # Quoting a batch's arrays as text would double its time.
        sa.event.listen(made, "connect", lambda raw, _: raw.adapters.register_dumper(list, ListBinaryDumper))
    return made


def handlers_connection() -> sa.Connection:
    """From the app's own engine, so that a handler finds the database as the app's views do."""
    connection = current().app_engine.connect()
    if not settings().standalone and on_postgresql():  # under a stricter level, a heartbeat would undo the commit
        connection.execution_options(isolation_level="READ COMMITTED")
        columns.CODECS[connection.dialect] = columns.CODECS.get(engine().dialect)
        sa.event.listen(connection, "before_cursor_execute", _name_transaction, once=True)
    elif not settings().standalone:
        sa.event.listen(connection, "before_cursor_execute", partial(_begin_sqlite, _patience(settings())))
    return connection


def disconnect() -> None:
    for each in {engine(), inbox_engine(), *current().db.engines.values()}:
        each.dispose()


def engine_options(url: sa.URL) -> dict[str, Any]:
    options = {"hide_parameters": True}  # they hold payloads, and would appear in errors
    if url.get_backend_name() == "sqlite":
        return options
    defaults = {name: value for name, value in _POSTGRESQL.items() if name not in url.query}
    return {**options, "pool_size": POOL_SIZE, "max_overflow": 0, "pool_use_lifo": True, "connect_args": defaults}


def _own_engine(pool_size: int) -> sa.Engine:
    if isinstance((theirs := current().app_engine).pool, sa.StaticPool):  # in memory, where no other could see it
        return theirs
    url = theirs.url.set(drivername="postgresql+psycopg") if on_postgresql() else theirs.url
    options = engine_options(url) | {"pool_size": pool_size}
    given = current().app.config["SQLALCHEMY_ENGINE_OPTIONS"].get("connect_args", {})  # such as TLS, or a search path
    made = sa.create_engine(url, **options | {"connect_args": options.get("connect_args", {}) | given})
    prepare_connections(made, settings())
    return made


def prepare_connections(engine: sa.Engine, config: Settings) -> None:
    if engine.dialect.name == "sqlite":
        sa.event.listen(engine, "connect", lambda raw, _: _prepare_sqlite(raw, config.standalone))
        sa.event.listen(engine, "before_cursor_execute", partial(_begin_sqlite, _patience(config)))
    else:
        sa.event.listen(engine, "do_connect", lambda _, __, ___, given: given.update(application_name=process_name()))
        sa.event.listen(engine, "connect", partial(_note_encoding, engine.dialect), insert=True)
        sa.event.listen(engine, "checkin", lambda _, record: record.info.update(used_at=time.monotonic()))
        sa.event.listen(engine, "checkout", _ping_if_idle)
        sa.event.listen(engine, "handle_error", _on_error)


@contextmanager
def transaction() -> Iterator[sa.Connection]:
    """For the receiver's own writes. If this process stalls in one, PostgreSQL ends it and frees its locks."""
    with engine().begin() as connection:
        limit_waits(connection)
        yield connection


def limit_waits(connection: sa.Connection, for_locks: str = "DEFAULT") -> None:
    """Like every setting and lock here, it ends with the transaction: a pooler shares the connection after that."""
    if on_postgresql():
        connection.exec_driver_sql(
            f"SET LOCAL idle_in_transaction_session_timeout = '30s'; SET LOCAL lock_timeout = {for_locks}"
        )


def single_statement() -> AbstractContextManager[sa.Connection]:
    """A connection for one statement. On PostgreSQL it saves the two round trips of BEGIN and COMMIT."""
    return engine().connect().execution_options(isolation_level="AUTOCOMMIT") if on_postgresql() else engine().begin()


@contextmanager
def while_locked(callback: Callable[[], None]) -> Iterator[None]:
    """Within the block, call this again and again whenever this thread waits long for SQLite's write lock."""
    token = _while_locked.set(callback)
    try:
        yield
    finally:
        _while_locked.reset(token)


def wait_for_lock(connection: sa.Connection, name: str) -> None:
    """Wait until no other transaction has this name. SQLite has only one writer at a time anyway."""
    if on_postgresql():
        connection.execute(_WAIT_FOR_LOCK, {"name": name})


def prefer_indexes(connection: sa.Connection) -> None:
    """Leave PostgreSQL's planner only the ordered indexes, for this transaction. `wait_for_lock` does this too."""
    if on_postgresql():
        connection.exec_driver_sql(f"SELECT {_PREFER_INDEXES}")


def take_write_lock(connection: sa.Connection) -> None:
    """SQLite has no FOR SHARE. With its one lock taken, nothing that is read can change."""
    counts = tables().counts
    if not on_postgresql():
        connection.execute(sa.delete(counts).where(sa.false()))


def without_index(condition: sa.ColumnElement[bool]) -> sa.ColumnElement[bool]:
    """Hide a condition from the planner, so that it finds the rows by their ids and only then tests them.

    This relies on neither database matching `(condition) IS TRUE` to an index. With stale statistics, a planner
    would otherwise read an index of the whole backlog to find forty events. tests/extension/test_flat.py guards it.
    """
    return condition.is_(True)


def checkpoint() -> None:
    """Move SQLite's log into its file, so that a copy of the file is whole and the log holds nothing old."""
    if not on_postgresql():
        with engine().connect() as connection:
            connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")


def on_postgresql() -> bool:
    return settings().database_url.get_backend_name() == "postgresql"


def end_transactions(connection: sa.Connection, process: str) -> None:
    """Free the locks of a process that has stalled. SQLite has no way to."""
    if on_postgresql():
        connection.execute(_END_TRANSACTIONS, {"process": process})


def describe(error: BaseException) -> str:
    """The first line of an error, without the statement, its values or any secret."""
    cause = getattr(error, "orig", None) or error
    first_line = settings().redact(str(cause)).partition("\n")[0]
    return f"{type(cause).__name__}: {first_line}" if first_line else type(cause).__name__


_SQLITE_WRITES = ("INSERT", "UPDATE", "DELETE", "REPLAC", "SAVEPO")
_POSTGRESQL = {
    "client_encoding": "utf8",
    "connect_timeout": 3,
    "keepalives_idle": 30,  # with the next, notices a server that vanished without a word
    "tcp_user_timeout": 15000,
    "prepare_threshold": None,  # a plan made while the backlog was empty is ruinous once it is not
}
# A backlog appears faster than PostgreSQL's statistics follow. Left to them, its planner reads the whole
# backlog for each event that is claimed, so this leaves it only the ordered indexes.
_PREFER_INDEXES = """
set_config('enable_sort', 'off', true), set_config('enable_seqscan', 'off', true),
set_config('enable_bitmapscan', 'off', true), set_config('jit', 'off', true)
"""
_WAIT_FOR_LOCK = sa.text(f"""
SELECT {_PREFER_INDEXES},
       set_config('idle_in_transaction_session_timeout', '10s', true), pg_advisory_xact_lock(1, hashtext(:name))
""")
_END_TRANSACTIONS = sa.text(
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
    " WHERE application_name = :process AND xact_start IS NOT NULL"
)


def _patience(config: Settings) -> float:
    """Seconds to wait for SQLite's write lock: long enough for a few handlers that hang with it."""
    return min(3 * config.handler_timeout + 20, 86400)


def _name_transaction(connection: sa.Connection, cursor: Any, *_: object) -> None:
    """So that `end_transactions` finds it, as it does those on our own connections."""
    cursor.execute(f"SET LOCAL application_name = '{process_name()}'")


def _note_encoding(dialect: sa.Dialect, raw: Any, _: object) -> None:
    if (name := raw.info.parameter_status("server_encoding")) not in ("UTF8", "SQL_ASCII"):  # those take any text
        try:
            columns.CODECS[dialect] = codecs.lookup(name.replace("WIN", "cp")).name
        except LookupError:
            columns.CODECS[dialect] = "ascii"


def _ping_if_idle(raw: Any, record: Any, _: object) -> None:
    """As pool_pre_ping does, but without a round trip for a connection that is in constant use."""
    if time.monotonic() - record.info.get("used_at", time.monotonic()) > 0.05:
        try:
            raw.execute("")
            raw.rollback()
        except Exception as error:
            raise sa.exc.DisconnectionError from error  # the pool makes a new one


def _on_error(context: sa.engine.ExceptionContext) -> None:
    if context.connection is None:  # it failed to connect, and the driver's frames hold the password
        forget_locals(context.original_exception)
    if getattr(context.original_exception, "sqlstate", None) == "25006":
        context.is_disconnect = True  # after a failover, the old connections stay read-only for as long as they live


def _prepare_sqlite(raw: Any, standalone: bool) -> None:
    if standalone:  # this one is kept in the file, so in a host it is the host's to choose
        raw.execute("PRAGMA journal_mode=WAL")
    raw.execute("PRAGMA synchronous=FULL")  # a commit has reached the disk before we answer
    raw.execute("PRAGMA wal_autocheckpoint=8000")  # 32 MB; each checkpoint holds up the requests in one process
    raw.execute("PRAGMA secure_delete=ON")  # what is erased does not linger in free pages
    raw.execute("PRAGMA foreign_keys=ON")  # this and the next are as in PostgreSQL
    raw.execute("PRAGMA case_sensitive_like=ON")


def _begin_sqlite(
    patience: float, connection: sa.Connection, cursor: sqlite3.Cursor, statement: str, *_: object
) -> None:
    """Take the write lock before a transaction's first write or savepoint.

    Left alone, sqlite3 would let a savepoint commit by itself, and would wait for the lock in
    ever longer sleeps, so that whoever had waited longest was least likely to get it.
    """
    if cursor.connection.in_transaction or statement.lstrip()[:6].upper() not in _SQLITE_WRITES:
        return
    if (attempt := attempt_connection.get()) and _holds_lock(attempt, connection.engine):
        raise RuntimeError(
            "SQLite has one write lock, and this handler's db.session holds it, so a write on another connection "
            "would wait for ever. Write through db.session."
        )
    started = time.monotonic()
    (usual,) = cursor.execute("PRAGMA busy_timeout").fetchone()
    cursor.execute("PRAGMA busy_timeout=1")
    try:
        while not cursor.connection.in_transaction:
            try:
                cursor.execute("BEGIN IMMEDIATE")
            except sqlite3.OperationalError as error:
                if "locked" not in str(error) or time.monotonic() > started + patience:
                    raise
                if time.monotonic() > started + 0.05:
                    _while_locked.get()()
    finally:
        cursor.execute(f"PRAGMA busy_timeout={usual}")


def _holds_lock(attempt: sa.Connection, engine: sa.Engine) -> bool:
    raw: Any = None if attempt.closed or attempt.invalidated else attempt.connection.dbapi_connection
    return bool(raw and raw.in_transaction and attempt.engine.url == engine.url)
