"""Running a standalone app's migrations, and writing new ones."""

import re
from pathlib import Path
from typing import Any, Literal

from alembic import context
from alembic.runtime.migration import MigrationStep
from sqlalchemy import Connection, TypeDecorator, inspect

from webhook_receiver.context import current
from webhook_receiver.lib.env import SettingError
from webhook_receiver.standalone.migration_locks import one_release_at_a_time, run_giving_way
from webhook_receiver.store import upkeep, versions
from webhook_receiver.store.database import on_postgresql

# The types that SQLite reports for existing columns, and what to write for each in a migration.
_PORTABLE_TYPES = {"DATETIME": "sa.DateTime(timezone=True)", "BLOB": "sa.LargeBinary()"}


def run_migrations() -> None:
    """Carry out the `db` command that Alembic is running. This is all that migrations/env.py has to do."""
    with one_release_at_a_time():
        run_giving_way(_migrate)
    if _is_plain_upgrade():
        for sentence in upkeep.mend_sequences():
            print(sentence)


def _migrate(connection: Connection) -> None:
    options: dict[str, Any] = {
        "target_metadata": current().db.metadata,
        "version_table": versions.version_table(connection),
        "render_item": _render_item,
        "include_name": _is_ours,
        "render_as_batch": not on_postgresql(),
        "transactional_ddl": True,
    }
    connection.rollback()  # Alembic commits only a transaction that it began, and finding the table began one.
    context.configure(connection, **options)
    if _is_plain_upgrade():
        context.configure(connection, fn=_upgrade_every_branch, **options)
    with context.begin_transaction():
        context.run_migrations()


def _is_plain_upgrade() -> bool:
    """Return whether the command is `db upgrade` with no revision named. Alembic must be configured first."""
    return context.get_context().opts.get("destination_rev") == "head"


def _upgrade_every_branch(applied: tuple[str, ...], _: object) -> list[Any]:
    """List the migrations that the database lacks, in place of Alembic's own `fn` for an upgrade.

    Alembic's fails where a fork's migrations branch off from ours, and where a rollback left the database ahead.
    """
    if sentence := versions.ahead(applied):
        print(f"{sentence} Nothing was changed.")
        return []
    if not applied:
        _refuse_another_apps_tables()
    newest_first = list(context.script.iterate_revisions("heads", applied, implicit_base=True))
    return [MigrationStep.upgrade_from_script(context.script.revision_map, each) for each in reversed(newest_first)]


def _refuse_another_apps_tables() -> None:
    taken = set(inspect(context.get_bind()).get_table_names()) & set(current().db.metadata.tables)
    if taken:
        clash = f"names a database that has tables of the receiver's names already ({', '.join(sorted(taken))})"
        raise SettingError("DATABASE_URL", f"{clash}; set it to another database")


def _render_item(kind: str, item: Any, autogen: Any) -> str | Literal[False]:
    """Write column types as portable ones, so that a migration depends on neither app code nor SQLite.

    False leaves the item to Alembic.
    """
    if kind != "type":
        return False
    if isinstance(item, TypeDecorator):
        return f"sa.{item.impl!r}"
    return _PORTABLE_TYPES.get(type(item).__name__, False)


def _is_ours(name: str | None, kind: str, parents: Any) -> bool:
    """Keep `db migrate` off another app's tables. Ours have a model, or were made by one of our migrations."""
    if kind != "table" or name in current().db.metadata.tables:
        return True
    creates_it = re.compile(rf"""create_table\(\s*["']{re.escape(name or "")}["']""")
    return any(creates_it.search(Path(script.path).read_text("utf-8")) for script in context.script.walk_revisions())
