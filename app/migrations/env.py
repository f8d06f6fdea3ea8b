"""Alembic's entry point, run by `receiver db ...`."""

import re
import time
from pathlib import Path
from typing import Any

from alembic import context
from sqlalchemy import Connection, TypeDecorator, event

from webhook_receiver.store.migrations import ahead
from webhook_receiver.tables import db


def render_item(kind: str, item: Any, autogen: Any) -> Any:
    """Write column types as plain, portable ones, so that a migration depends on neither app code nor SQLite."""
    if kind == "type" and isinstance(item, TypeDecorator):
        return f"sa.{item.impl!r}"
    return kind == "type" and {"DATETIME": "sa.DateTime(timezone=True)", "BLOB": "sa.LargeBinary()"}.get(
        type(item).__name__, False
    )


def is_ours(name: str | None, kind: str, parents: Any) -> bool:
    """The database may be shared. A table is ours if it has a model, or if one of our migrations made it."""
    if kind != "table" or name in db.metadata.tables:
        return True
    scripts = (Path(script.path).read_text("utf-8") for script in context.script.walk_revisions())
    return any(re.search(rf"""create_table\(\s*["']{re.escape(name or "")}["']""", text) for text in scripts)


def upgrade_every_branch(applied: tuple[str, ...], _: object) -> list[Any]:
    """A fork's migrations may branch off from ours, and after a rollback the database is ahead of the code."""
    if sentence := ahead(applied):
        print(f"{sentence} Nothing was changed.")
        return []
    return context.script._upgrade_revs("heads", applied)  # type: ignore[arg-type]


def begin_on_sqlite(connection: Connection) -> None:
    """Left alone, sqlite3 would commit each change to a table as it is made."""
    if connection.get_execution_options().get("isolation_level") != "AUTOCOMMIT":
        connection.exec_driver_sql("BEGIN IMMEDIATE")


with db.engine.connect() as connection:
    if on_sqlite := connection.dialect.name == "sqlite":
        # SQLite alters a table by dropping it, which would otherwise cascade to the rows that refer to it.
        connection.exec_driver_sql("PRAGMA foreign_keys=OFF")
        event.listen(connection, "begin", begin_on_sqlite)
    else:
        # Two releases at once take turns. Waiting inside a statement would block a CREATE INDEX CONCURRENTLY.
        while not connection.exec_driver_sql("SELECT pg_try_advisory_lock(1)").scalar():
            connection.commit()
            time.sleep(0.2)
    connection.commit()
    options: dict[str, Any] = {"target_metadata": db.metadata, "render_item": render_item, "include_name": is_ours}
    context.configure(connection, render_as_batch=on_sqlite, transactional_ddl=True, **options)
    if context.get_context().opts.get("destination_rev") == "head":
        context.configure(connection, render_as_batch=on_sqlite, fn=upgrade_every_branch, **options)
    try:
        with context.begin_transaction():
            context.run_migrations()
    finally:
        connection.invalidate()  # it is no longer set up like the others, and this frees the lock
