"""How a migration shares the database with a running receiver, a backup and another release.

Every lock and setting here ends with its transaction, since a pooler lends the connection to others after that.
"""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
import sqlalchemy as sa

from webhook_receiver.context import current
from webhook_receiver.lib import times
from webhook_receiver.lib.text import printable
from webhook_receiver.store.database import engine, on_postgresql
from webhook_receiver.tables import Row

# While a migration waits for a table, webhooks queue behind it, and they give up after 1.5 s.
# It must wait for more than 1 s all the same, since only then does PostgreSQL make autovacuum give way.
LOCK_SECONDS = 1.2
PAUSE_SECONDS = 2  # between tries, for what queued behind the migration to catch up
PATIENCE = 60  # seconds, for all the tries

_LOCK_NOT_AVAILABLE = "55P03"
_DEADLOCK = "40P01"
_ALLOW_IDLING = "SET LOCAL idle_in_transaction_session_timeout = 0"
# PostgreSQL hides when another role's transaction began, so those count whatever their age.
_HOLDERS = sa.text("""
SELECT pid, application_name, usename, string_agg(DISTINCT relname, ', ') AS tables,
       extract(epoch FROM now() - xact_start) AS seconds
FROM pg_locks JOIN pg_class ON pg_class.oid = relation JOIN pg_stat_activity USING (pid)
WHERE granted AND datname = current_database() AND relname = ANY(:tables)
  AND (xact_start IS NULL OR xact_start < now() - make_interval(secs => :waited))
GROUP BY pid, application_name, usename, xact_start
ORDER BY xact_start
LIMIT 5
""")


@contextmanager
def one_release_at_a_time() -> Iterator[None]:
    """Keep other `db` commands waiting until the block ends. On SQLite, the write lock does that.

    The lock has a transaction of its own, since a migration may commit in the middle.
    """
    if not on_postgresql():
        yield
        return
    with engine().connect() as connection:
        if not _try_release_lock(connection):
            print("Waiting for another `db` command to end.", flush=True)
            # Waiting inside a statement would block the other release's CREATE INDEX CONCURRENTLY.
            while not _try_release_lock(connection):
                time.sleep(0.2)
        yield


def run_giving_way(migrate: Callable[[sa.Connection], None]) -> None:
    """Call `migrate` with a new connection, and again whenever it is rolled back for want of a lock.

    After PATIENCE seconds, end the command with a line that names what blocks it.
    """
    deadline = time.monotonic() + PATIENCE
    reported = False
    while blockers := _Try().run(migrate):
        if time.monotonic() > deadline:
            raise click.ClickException(
                f"The migration is blocked by {blockers}. Nothing was changed. Run it again once that has ended."
            )
        if not reported:
            print(f"The migration is blocked by {blockers}. Trying again for up to {PATIENCE} s.", flush=True)
            reported = True
        time.sleep(PAUSE_SECONDS)


class _Try:
    """One try at the migrations.

    A migration with an `autocommit_block` commits part of its work, and cannot be run a second time.
    So from the first commit on, a try waits for its locks for as long as it takes.
    """

    def __init__(self) -> None:
        self._has_committed = False

    def run(self, migrate: Callable[[sa.Connection], None]) -> str | None:
        """Return None if it succeeds. If it gave way and was rolled back whole, say what blocked it."""
        try:
            with engine().connect() as connection:
                try:
                    self._prepare(connection)
                    migrate(connection)
                finally:
                    connection.invalidate()  # It is no longer set up like the pool's other connections.
        except sa.exc.OperationalError as error:
            if self._has_committed or not _is_about_a_lock(error):
                raise
            return _describe_blockers(error.statement or "")
        return None

    def _prepare(self, connection: sa.Connection) -> None:
        if not on_postgresql():
            # SQLite alters a table by dropping it, which would otherwise cascade to the rows that refer to it.
            connection.exec_driver_sql("PRAGMA foreign_keys=OFF")
            connection.rollback()
        sa.event.listen(connection, "begin", self._on_begin)
        sa.event.listen(connection, "commit", self._on_commit)

    def _on_begin(self, connection: sa.Connection) -> None:
        if connection.get_execution_options().get("isolation_level") == "AUTOCOMMIT":
            return
        if not on_postgresql():
            # Left alone, sqlite3 would commit each change to a table as it is made.
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            return
        connection.exec_driver_sql(_ALLOW_IDLING)
        if not self._has_committed:
            connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{LOCK_SECONDS}s'")

    def _on_commit(self, _: sa.Connection) -> None:
        self._has_committed = True


def _try_release_lock(connection: sa.Connection) -> bool:
    connection.exec_driver_sql(_ALLOW_IDLING)  # This transaction does nothing for as long as the migrations take.
    if connection.exec_driver_sql("SELECT pg_try_advisory_xact_lock(2, 1)").scalar():
        return True
    connection.rollback()
    return False


def _is_about_a_lock(error: sa.exc.OperationalError) -> bool:
    if on_postgresql():
        return getattr(error.orig, "sqlstate", None) in (_LOCK_NOT_AVAILABLE, _DEADLOCK)
    return getattr(error.orig, "sqlite_errorname", None) == "SQLITE_BUSY"


def _describe_blockers(statement: str) -> str:
    """Name the transactions that outlasted the wait, and hold a table that the statement names.

    A statement such as DROP INDEX names no table, and then any of the app's counts.
    Their queries are left out, since those may hold anyone's data.
    """
    if not on_postgresql():
        return "another process that is writing to the database"
    with engine().connect() as connection:
        for tables in (re.findall(r"\w+", statement), list(current().db.metadata.tables)):
            holders = connection.execute(_HOLDERS, {"tables": tables, "waited": LOCK_SECONDS}).all()
            if holders:
                return printable("; ".join(map(_describe_holder, holders)))
    return "another transaction"


def _describe_holder(holder: Row) -> str:
    facts = [holder.application_name or "no name"]
    if holder.usename:
        facts.append(f"user {holder.usename}")
    if holder.seconds is not None:
        facts.append(f"in a transaction for {times.span(float(holder.seconds))}")
    return f"PostgreSQL process {holder.pid} ({', '.join(facts)}), which has a lock on {holder.tables}"
