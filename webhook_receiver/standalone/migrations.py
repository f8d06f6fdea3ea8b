"""Running a standalone app's migrations."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from alembic import context
from alembic.runtime.migration import MigrationStep
from sqlalchemy import Connection, TypeDecorator, event, inspect

from webhook_receiver.context import current
from webhook_receiver.lib.env import SettingError
from webhook_receiver.store import upkeep, versions
from webhook_receiver.store.database import engine, on_postgresql


def run_migrations() -> None:
    """All that migrations/env.py has to do."""
    with _one_release_at_a_time(), engine().connect() as connection:
        options: dict[str, Any] = {
            "target_metadata": current().db.metadata,
            "version_table": versions.version_table(connection),
        }
        options |= {"render_item": _render_item, "include_name": _is_ours, "render_as_batch": not on_postgresql()}
        if not on_postgresql():
            # SQLite alters a table by dropping it, which would otherwise cascade to the rows that refer to it.
            connection.exec_driver_sql("PRAGMA foreign_keys=OFF")
            event.listen(connection, "begin", _begin_on_sqlite)
        connection.commit()
        context.configure(connection, transactional_ddl=True, **options)
        if releasing := context.get_context().opts.get("destination_rev") == "head":
            context.configure(connection, fn=_upgrade_every_branch, **options)
        try:
            with context.begin_transaction():
                context.run_migrations()
        finally:
            connection.invalidate()  # it is no longer set up like the others
    for sentence in upkeep.mend_sequences() if releasing else ():
        print(sentence)


@contextmanager
def _one_release_at_a_time() -> Iterator[None]:
    """In a transaction of its own, since a migration may commit in the middle, and a pooler keeps no other lock."""
    with engine().connect() as connection:
        # Waiting inside a statement would block the other release's CREATE INDEX CONCURRENTLY.
        for tries in count() if on_postgresql() else ():
            if connection.exec_driver_sql("SELECT pg_try_advisory_xact_lock(2, 1)").scalar():
                break
            if not tries:
                print("Waiting for another `db` command to end.", flush=True)
            connection.rollback()
            time.sleep(0.2)
        yield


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
    if sentence := versions.ahead(applied):
        print(f"{sentence} Nothing was changed.")
        return []
    theirs = set(inspect(context.get_bind()).get_table_names()) & set(current().db.metadata.tables)
    if theirs and not applied:
        clash = f"names a database that has tables of the receiver's names already ({', '.join(sorted(theirs))})"
        raise SettingError("DATABASE_URL", f"{clash}; set it to another database")
    missing = context.script.iterate_revisions("heads", applied, implicit_base=True)
    return [MigrationStep.upgrade_from_script(context.script.revision_map, each) for each in reversed(list(missing))]


def _begin_on_sqlite(connection: Connection) -> None:
    """Left alone, sqlite3 would commit each change to a table as it is made."""
    if connection.get_execution_options().get("isolation_level") != "AUTOCOMMIT":
        connection.exec_driver_sql("BEGIN IMMEDIATE")
