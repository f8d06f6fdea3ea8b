"""Lends an attempt's connection to the app's db.session, whatever class and listeners that has."""

import functools
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Session

from webhook_receiver.context import attempt_connection, current

NOT_YOURS = (
    "A handler may not commit, roll back or close the connection under db.session: its writes commit with the "
    "event, exactly once. Use db.session.commit() and db.session.rollback()."
)
_ENDS_TRANSACTION = re.compile(r"\s*(COMMIT|END|ABORT|ROLLBACK(?!\s+TO))\b", re.IGNORECASE)
_lent_in_place_of: ContextVar[sa.Engine] = ContextVar("lent_in_place_of")  # The engine of the attempt's app.
_one_loan_at_a_time = threading.RLock()  # Otherwise one thread could restore the session's class under another.


def guard(engine: sa.Engine) -> None:
    """Make a commit of any of this engine's connections raise, for as long as that connection is lent."""
    sa.event.listen(engine, "commit", _refuse_commit)
    sa.event.listen(engine, "before_cursor_execute", _refuse_ending_in_sql)


@contextmanager
def lent(connection: sa.Connection) -> Iterator[None]:
    """Have each db.session that is made in the block join the connection's transaction, and commit only a savepoint.

    Passing `bind` to a session would not do: Flask-SQLAlchemy ignores it, and a handler may remove its session and
    get another. So this relies on db.session making its sessions from `session_factory.class_`, which it replaces
    with a subclass until the block ends. tests/extension/test_transactions.py guards it.
    """
    factory: Any = current().db.session.session_factory
    with _one_loan_at_a_time:
        usual_class = factory.class_
        factory.class_ = _joining(usual_class)
        connection_token = attempt_connection.set(connection)
        engine_token = _lent_in_place_of.set(current().app_engine)
        try:
            yield
        finally:
            _lent_in_place_of.reset(engine_token)
            attempt_connection.reset(connection_token)
            factory.class_ = usual_class


@functools.lru_cache(maxsize=1)
def _joining(usual_class: type[Session]) -> type[Any]:
    """Return a subclass of the app's session class, which inherits its listeners, with `_Joining` mixed in."""
    if issubclass(usual_class, _Joining):
        return usual_class
    return type(usual_class.__name__, (_Joining, usual_class), {})


class _Joining(Session):
    """A session that uses the attempt's connection. In a thread that has no attempt, it changes nothing."""

    def __init__(self, **options: Any) -> None:
        if attempt_connection.get():
            options["join_transaction_mode"] = "create_savepoint"
        super().__init__(**options)

    def get_bind(self, *args: Any, **kwargs: Any) -> sa.Engine | sa.Connection:
        """Return the attempt's connection for the app's default database. A model with another bind keeps that."""
        usual = super().get_bind(*args, **kwargs)
        attempt = attempt_connection.get()
        if not attempt:
            return usual
        if usual.engine is _lent_in_place_of.get():  # Under a test's fixture, `usual` is a connection.
            return attempt
        if attempt.get_execution_options().get("rolled_back"):
            raise RuntimeError("This run is only a test, and a model with another bind could not be rolled back.")
        return usual

    def close(self) -> None:
        """Keep what was written, and close. Handlers need not commit, so closing must not drop their writes."""
        if attempt_connection.get() and self.in_transaction() and self.is_active and not sys.exception():
            self.commit()
        super().close()


def _refuse_commit(connection: sa.Connection) -> None:
    if connection is attempt_connection.get():
        raise RuntimeError(NOT_YOURS)


def _refuse_ending_in_sql(connection: sa.Connection, cursor: object, sql: str, *_: object) -> None:
    if connection is attempt_connection.get() and _ENDS_TRANSACTION.match(sql):
        raise RuntimeError(NOT_YOURS)
