"""Running a standalone app's migrations, and knowing which the database has had."""

import re
import time
from collections.abc import Collection
from pathlib import Path
from typing import Any

from alembic import context
from alembic.migration import MigrationContext
from alembic.runtime.migration import MigrationStep
from alembic.script import ScriptDirectory
from flask import current_app
from sqlalchemy import Connection, TypeDecorator, event

from webhook_receiver.context import current
from webhook_receiver.store.database import engine


def scripts() -> ScriptDirectory:
    return ScriptDirectory(current_app.extensions["migrate"].directory)


def applied() -> set[str]:
    """The newest migration on each branch that the database has had."""
    with engine().connect() as connection:
        return set(MigrationContext.configure(connection).get_current_heads())


def ahead(applied: Collection[str]) -> str | None:
    """A sentence, if the database has had a migration that this code lacks, as after a rollback."""
    if unknown := set(applied) - {script.revision for script in scripts().walk_revisions()}:
        return f"The database is ahead of this code: it has had migration {', '.join(sorted(unknown))}."
    return None


def run_migrations() -> None:
    """All that migrations/env.py has to do."""
    with engine().connect() as connection:
        if on_sqlite := connection.dialect.name == "sqlite":
            # SQLite alters a table by dropping it, which would otherwise cascade to the rows that refer to it.
            connection.exec_driver_sql("PRAGMA foreign_keys=OFF")
            event.listen(connection, "begin", _begin_on_sqlite)
        else:
            # Two releases at once take turns. Waiting inside a statement would block a CREATE INDEX CONCURRENTLY.
            while not connection.exec_driver_sql("SELECT pg_try_advisory_lock(1)").scalar():
                connection.commit()
                time.sleep(0.2)
        connection.commit()
        options: dict[str, Any] = {
            "target_metadata": current().db.metadata,
            "render_item": _render_item,
            "include_name": _is_ours,
        }
        context.configure(connection, render_as_batch=on_sqlite, transactional_ddl=True, **options)
        if context.get_context().opts.get("destination_rev") == "head":
            context.configure(connection, render_as_batch=on_sqlite, fn=_upgrade_every_branch, **options)
        try:
            with context.begin_transaction():
                context.run_migrations()
        finally:
            connection.invalidate()  # it is no longer set up like the others, and this frees the lock


def _render_item(kind: str, item: Any, autogen: Any) -> Any:
    """Write column types as plain, portable ones, so that a migration depends on neither app code nor SQLite."""
    if kind == "type" and isinstance(item, TypeDecorator):
        return f"sa.{item.impl!r}"
    return kind == "type" and {"DATETIME": "sa.DateTime(timezone=True)", "BLOB": "sa.LargeBinary()"}.get(
        type(item).__name__, False
    )


def _is_ours(name: str | None, kind: str, parents: Any) -> bool:
    """The database may be shared. A table is ours if it has a model, or if one of our migrations made it."""
    if kind != "table" or name in current().db.metadata.tables:
        return True
    scripts = (Path(script.path).read_text("utf-8") for script in context.script.walk_revisions())
    return any(re.search(rf"""create_table\(\s*["']{re.escape(name or "")}["']""", text) for text in scripts)


def _upgrade_every_branch(applied: tuple[str, ...], _: object) -> list[Any]:
    """A fork's migrations may branch off from ours, and after a rollback the database is ahead of the code."""
    if sentence := ahead(applied):
        print(f"{sentence} Nothing was changed.")
        return []
    missing = context.script.iterate_revisions("heads", applied, implicit_base=True)
    return [MigrationStep.upgrade_from_script(context.script.revision_map, each) for each in reversed(list(missing))]


def _begin_on_sqlite(connection: Connection) -> None:
    """Left alone, sqlite3 would commit each change to a table as it is made."""
    if connection.get_execution_options().get("isolation_level") != "AUTOCOMMIT":
        connection.exec_driver_sql("BEGIN IMMEDIATE")
