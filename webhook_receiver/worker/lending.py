"""Lends an attempt's connection to the app's db.session, whatever class and listeners that has."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Session

from webhook_receiver.context import attempt_connection, current

NOT_YOURS = (
    "A handler may not commit, roll back or close the connection under db.session: its writes commit with the "
    "event, exactly once. Use db.session.commit() and db.session.rollback()."
)
_ENDS_TRANSACTION = re.compile(r"\s*(COMMIT|END|ABORT|ROLLBACK(?!\s+TO))\b", re.IGNORECASE)


@contextmanager
def lent(connection: sa.Connection) -> Iterator[None]:
    """Every session that is made in the block joins the connection's transaction, and commits only a savepoint."""
    factory = current().db.session.session_factory
    if not issubclass(factory.class_, _Joining):
        factory.class_ = type(factory.class_.__name__, (_Joining, factory.class_), {})
    token = attempt_connection.set(connection)
    try:
        yield
    finally:
        attempt_connection.reset(token)


class _Joining(Session):
    """Outside an attempt, it changes nothing."""

    def __init__(self, **options: Any) -> None:
        if attempt_connection.get():
            options["join_transaction_mode"] = "create_savepoint"
        super().__init__(**options)

    def get_bind(self, *args: Any, **kwargs: Any) -> sa.Engine | sa.Connection:
        usual, attempt = super().get_bind(*args, **kwargs), attempt_connection.get()
        if attempt and attempt.engine is usual:
            return attempt
        if attempt and attempt.get_execution_options().get("rolled_back"):
            raise RuntimeError("This run is only a test, and a model with another bind could not be rolled back.")
        return usual

    def close(self) -> None:
        if attempt_connection.get() and self.in_transaction() and self.is_active and not sys.exception():
            self.commit()  # handlers need not commit, so closing must not drop what they wrote
        super().close()


@sa.event.listens_for(sa.Engine, "commit")
def _refuse_commit(connection: sa.Connection) -> None:
    if connection is attempt_connection.get():
        raise RuntimeError(NOT_YOURS)


@sa.event.listens_for(sa.Engine, "before_cursor_execute")
def _refuse_it_in_sql(connection: sa.Connection, cursor: object, sql: str, *_: object) -> None:
    if _ENDS_TRANSACTION.match(sql):
        _refuse_commit(connection)
