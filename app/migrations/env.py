"""Alembic's entry point, run by `receiver db ...`."""

from typing import Any

from alembic import context
from sqlalchemy import TypeDecorator

from app.models import db


def render_item(kind: str, item: Any, autogen: Any) -> Any:
    """Write column types as plain, portable ones, so that a migration depends on neither app code nor SQLite."""
    if kind == "type" and isinstance(item, TypeDecorator):
        return f"sa.{item.impl!r}"
    return kind == "type" and {"DATETIME": "sa.DateTime(timezone=True)", "BLOB": "sa.LargeBinary()"}.get(
        type(item).__name__, False
    )


with db.engine.connect() as connection:
    on_sqlite = connection.dialect.name == "sqlite"
    if on_sqlite:
        # SQLite alters a table by dropping it, which would otherwise cascade to the rows that refer to it.
        connection.exec_driver_sql("PRAGMA foreign_keys=OFF")
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        connection.exec_driver_sql("SELECT pg_advisory_xact_lock(1)")  # two releases at once take turns
    context.configure(
        connection=connection, target_metadata=db.metadata, render_as_batch=on_sqlite, render_item=render_item
    )
    context.run_migrations()
    connection.commit()
    connection.invalidate()  # it is no longer set up like the others
