"""Running totals for the dashboard and /metrics, so that neither counts a million rows.

A total changes in the same transaction as what it counts. Each process adds to rows of
its own, so they do not wait for each other, and the sweep folds those rows together.
"""

import time
from collections import Counter
from typing import NamedTuple

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.context import once_per_app
from webhook_receiver.store import bulk
from webhook_receiver.store.database import engine, process_name, transaction
from webhook_receiver.tables import tables

FOLDED = "all"  # The writer of a row into which the processes' own rows have been merged.


class Count(NamedTuple):
    """The name of one total."""

    name: str  # "events" by state, "deliveries" by outcome, or "api_calls" by status
    provider: str
    source: str
    label: str  # the state, outcome or status
    minute: int = 0


Changes = Counter[Count]


def this_minute() -> int:
    """Return the number of whole minutes since 1970."""
    return int(time.time() // 60)


def moved(provider: str, source: str, old_state: str, new_state: str) -> Changes:
    """Return what changes in the totals when one event goes from one state to another."""
    changes = Changes()
    changes[Count("events", provider, source, old_state)] -= 1
    changes[Count("events", provider, source, new_state)] += 1
    return changes


def add(connection: sa.Connection, changes: Changes, writer: str | None = None) -> None:
    """Add to the totals, in this process's own rows unless another writer is named."""
    writer = writer or process_name()
    rows = [{**count._asdict(), "writer": writer, "value": value} for count, value in sorted(changes.items()) if value]
    bulk.insert(connection, tables().counts, rows, _adding)


def _adding(insert: bulk.Insert) -> sa.Executable:
    counts = tables().counts
    total = counts.c.value + insert.excluded.value
    return insert.on_conflict_do_update(index_elements=counts.primary_key, set_={"value": total})


def finish(connection: sa.Connection, provider: str, source: str, state: str) -> None:
    """Count one pending event as finished. It is counted under the minute, from which a source's pace is read."""
    values = {"provider": provider, "source": source, "state": state, "minute": this_minute(), "writer": process_name()}
    connection.execute(_finishing(), values)


@once_per_app
def _finishing() -> sa.TextClause:
    """The statement is written out because it runs for every event, and on PostgreSQL `add` is slower."""
    table = engine().dialect.identifier_preparer.format_table(tables().counts)
    return sa.text(f"""
        INSERT INTO {table} AS counts (name, provider, source, label, minute, writer, value)
        VALUES ('events', :provider, :source, 'pending', 0, :writer, -1),
               ('events', :provider, :source, :state, :minute, :writer, 1)
        ON CONFLICT (name, provider, source, label, minute, writer) DO UPDATE SET value = counts.value + excluded.value
    """)


def read(name: str, since_minute: int | None = None, source: Source | None = None) -> Changes:
    """Return the totals of this name, for one source or all. They are all-time, or for each minute since one."""
    counts = tables().counts
    key = [counts.c.name, counts.c.provider, counts.c.source, counts.c.label]
    if since_minute:
        key.append(counts.c.minute)
    query = (
        sa.select(*key, sa.func.sum(counts.c.value))
        .where(counts.c.name == name, counts.c.minute >= (since_minute or 0))
        .group_by(*key)
    )
    if source:
        query = query.where(counts.c.provider == source.provider, counts.c.source == source.name)
    with engine().connect() as connection:
        return Changes({Count(*row[:-1]): int(row[-1]) for row in connection.execute(query)})


def fold(oldest_minute: int) -> None:
    """Merge every process's rows into one, and the minutes that no chart shows into minute 0."""
    counts = tables().counts
    is_expired = counts.c.minute.between(1, oldest_minute - 1)
    unfolded = sa.select(*counts.primary_key).where((counts.c.writer != FOLDED) | is_expired)
    take_out = (
        sa.delete(counts)
        .where(sa.tuple_(*counts.primary_key).in_(unfolded.with_for_update(skip_locked=True)))
        .returning(*counts.c[Count._fields], counts.c.value)
    )
    with transaction() as connection:
        if not connection.execute(unfolded.limit(1)).first():
            return  # An idle worker then never takes SQLite's write lock.
        changes = Changes()
        for *key, value in connection.execute(take_out):
            count = Count(*key)
            if count.minute < oldest_minute:
                count = count._replace(minute=0)
            changes[count] += value
        add(connection, changes, writer=FOLDED)
