"""Which migrations the code has, and which the database has had."""

from collections.abc import Collection

from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from flask import current_app

from webhook_receiver.tables import db


def scripts() -> ScriptDirectory:
    return ScriptDirectory(current_app.extensions["migrate"].directory)


def applied() -> set[str]:
    """The newest migration on each branch that the database has had."""
    with db.engine.connect() as connection:
        return set(MigrationContext.configure(connection).get_current_heads())


def ahead(applied: Collection[str]) -> str | None:
    """A sentence, if the database has had a migration that this code lacks, as after a rollback."""
    if unknown := set(applied) - {script.revision for script in scripts().walk_revisions()}:
        return f"The database is ahead of this code: it has had migration {', '.join(sorted(unknown))}."
    return None
