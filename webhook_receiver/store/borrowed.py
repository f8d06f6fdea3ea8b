"""Runs the receiver's statements inside a transaction that a host's test has opened, and is going to roll back."""

import threading
from functools import partial
from typing import Any

import sqlalchemy as sa

from webhook_receiver.store import postgresql


def engine_within(connection: sa.Connection) -> sa.Engine:
    """Return an engine whose every connection is a savepoint in this connection's transaction.

    This relies on SQLAlchemy ending a transaction only through the driver's `commit`, `rollback` and `close`.
    tests/extension/test_hosts_tests.py guards it.
    """
    raw: Any = connection.connection.dbapi_connection
    at_commit = []
    if connection.dialect.name == "postgresql":  # A SET LOCAL outlives its savepoint, and would reach the test.
        at_commit = [f"SET LOCAL {name} TO DEFAULT" for name in postgresql.LOCAL_SETTINGS]
    elif not raw.in_transaction:  # sqlite3 puts off its BEGIN, and a savepoint outside one would really commit.
        raw.execute("BEGIN")
    pool = sa.NullPool(partial(_Savepoint, raw, threading.RLock(), at_commit))
    return sa.Engine(pool, connection.dialect, connection.engine.url, hide_parameters=True)


class _Savepoint:
    """Stands in for a driver's connection. It holds `turn` while it is open, since savepoints cannot overlap."""

    def __init__(self, raw: Any, turn: "threading.RLock", at_commit: list[str]) -> None:
        self._raw = raw
        self._turn = turn
        self._at_commit = at_commit
        turn.acquire()
        try:
            self._execute("SAVEPOINT receiver")
        except BaseException:
            turn.release()
            raise

    def __getattr__(self, name: str) -> Any:
        return getattr(self._raw, name)

    def commit(self) -> None:
        self._execute(*self._at_commit, "RELEASE SAVEPOINT receiver", "SAVEPOINT receiver")

    def rollback(self) -> None:
        self._execute("ROLLBACK TO SAVEPOINT receiver")

    def close(self) -> None:
        try:
            self._execute("ROLLBACK TO SAVEPOINT receiver", "RELEASE SAVEPOINT receiver")
        finally:
            self._turn.release()

    def _execute(self, *statements: str) -> None:
        cursor = self._raw.cursor()
        for statement in statements:
            cursor.execute(statement)
        cursor.close()
