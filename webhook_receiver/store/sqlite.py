"""How the receiver sets up a connection to SQLite, and how it takes SQLite's one write lock."""

import sqlite3
import time
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import sqlalchemy as sa

from webhook_receiver.config import Settings
from webhook_receiver.context import attempt_connection

LONG_WAIT = 0.05  # Seconds of waiting for the write lock, after which `on_long_wait` is called.
_WRITES = ("INSERT", "UPDATE", "DELETE", "REPLAC", "SAVEPO")  # The first six letters of each statement that writes.

on_long_wait: ContextVar[Callable[[], None]] = ContextVar("on_long_wait", default=lambda: None)


def prepare(engine: sa.Engine, config: Settings) -> None:
    """Give an engine's connections the receiver's pragmas, and its way of taking the write lock."""
    sa.event.listen(engine, "connect", partial(_set_pragmas, config.standalone))
    lock_before_writing(engine, config)


def lock_before_writing(target: sa.Engine | sa.Connection, config: Settings) -> None:
    """Have each transaction take the write lock before its first write or savepoint.

    Left alone, sqlite3 would let a savepoint commit by itself, and would wait for the lock in
    ever longer sleeps, so that whoever had waited longest was least likely to get it.
    """
    patience = min(3 * config.handler_timeout + 20, 86400)  # This outlasts a few handlers that hang with the lock.
    sa.event.listen(target, "before_cursor_execute", partial(_lock_if_first_write, patience))


def _set_pragmas(standalone: bool, raw: Any, _: object) -> None:
    if standalone:  # The journal mode is kept in the file, so in a host it is the host's to choose.
        raw.execute("PRAGMA journal_mode=WAL")
    # A commit has reached the disk before we answer. On macOS, only a "full" sync gets past the drive's own cache.
    raw.execute("PRAGMA synchronous=FULL")
    raw.execute("PRAGMA fullfsync=ON")
    raw.execute("PRAGMA checkpoint_fullfsync=ON")
    # What is erased does not linger in free pages.
    raw.execute("PRAGMA secure_delete=ON")
    # Foreign keys and LIKE work as they do in PostgreSQL.
    raw.execute("PRAGMA foreign_keys=ON")
    raw.execute("PRAGMA case_sensitive_like=ON")


def _lock_if_first_write(
    patience: float, connection: sa.Connection, cursor: sqlite3.Cursor, statement: str, *_: object
) -> None:
    if cursor.connection.in_transaction or statement.lstrip()[:6].upper() not in _WRITES:
        return
    if _own_handler_holds_lock(connection.engine):
        raise RuntimeError(
            "SQLite has one write lock, and this handler's db.session holds it, so a write on another connection "
            "would wait for ever. Write through db.session."
        )
    _begin_with_lock(cursor, patience)


def _begin_with_lock(cursor: sqlite3.Cursor, patience: float) -> None:
    """Try for the write lock every millisecond, for up to `patience` seconds."""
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
                if time.monotonic() > started + LONG_WAIT:
                    on_long_wait.get()()
    finally:
        cursor.execute(f"PRAGMA busy_timeout={usual}")


def _own_handler_holds_lock(engine: sa.Engine) -> bool:
    """Return whether this thread is running a handler that has written to the engine's database."""
    attempt = attempt_connection.get()
    if not attempt or attempt.closed or attempt.invalidated:
        return False
    raw: Any = attempt.connection.dbapi_connection
    return raw.in_transaction and attempt.engine.url == engine.url
