"""Which of a standalone app's migrations the database has had. This needs Alembic, which a host may lack."""

from collections.abc import Collection

from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from flask import current_app
from sqlalchemy import Connection, inspect

from webhook_receiver.store.database import engine

USUAL_VERSION_TABLE = "alembic_version"
OWN_VERSION_TABLE = "receiver_alembic_version"


def scripts() -> ScriptDirectory:
    """Return the app's migration scripts."""
    return ScriptDirectory(current_app.extensions["migrate"].directory)


def applied() -> set[str]:
    """Return the newest migration on each branch that the database has had."""
    with engine().connect() as connection:
        options = {"version_table": version_table(connection)}
        return set(MigrationContext.configure(connection, opts=options).get_current_heads())


def ahead(applied: Collection[str]) -> str | None:
    """Return a sentence if the database has had a migration that this code lacks, as after a rollback."""
    unknown = set(applied) - {script.revision for script in scripts().walk_revisions()}
    if unknown:
        return f"The database is ahead of this code: it has had migration {', '.join(sorted(unknown))}."
    return None


def version_table(connection: Connection) -> str:
    """Name the table that records our migrations: Alembic's usual one, unless another app had that first."""
    tables = inspect(connection).get_table_names()
    if USUAL_VERSION_TABLE in tables and "event_resources" not in tables:
        taken = connection.exec_driver_sql(f"SELECT count(*) FROM {USUAL_VERSION_TABLE}").scalar()
        return OWN_VERSION_TABLE if taken else USUAL_VERSION_TABLE
    return OWN_VERSION_TABLE if OWN_VERSION_TABLE in tables else USUAL_VERSION_TABLE
