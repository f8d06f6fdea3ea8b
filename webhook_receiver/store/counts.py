"""Running totals for the dashboard and /metrics, so that neither counts a million rows.

A total changes in the same transaction as what it counts. Each process adds to rows of
its own, so none ever waits for another, and the sweep folds those rows together.
"""

import functools
import time
from collections import Counter
from typing import NamedTuple

import sqlalchemy as sa

from webhook_receiver.store import bulk
from webhook_receiver.store.database import engine, process_name, transaction
from webhook_receiver.tables import counts


class Count(NamedTuple):
    name: str  # "events" by state, "deliveries" by outcome, or "api_calls" by status
    provider: str
    source: str
    label: str
    minute: int = 0


Changes = Counter[Count]
_KEY = [counts.c[name] for name in Count._fields]
_FINISH = """
INSERT INTO {} AS counts (name, provider, source, label, minute, writer, value)
VALUES ('events', :provider, :source, 'pending', 0, :writer, -1),
       ('events', :provider, :source, :state, :minute, :writer, 1)
ON CONFLICT (name, provider, source, label, minute, writer) DO UPDATE SET value = counts.value + excluded.value
"""


def moved(provider: str, source: str, old_state: str, new_state: str) -> Changes:
    changes = Changes()
    changes[Count("events", provider, source, old_state)] -= 1
    changes[Count("events", provider, source, new_state)] += 1
    return changes


def finish(connection: sa.Connection, provider: str, source: str, state: str) -> None:
    """Move one event out of pending. This runs for every event, hence SQL of its own. The minute gives the pace."""
    values = {"provider": provider, "source": source, "state": state, "minute": int(time.time() // 60)}
    connection.execute(_finishing(counts.name), {**values, "writer": process_name()})


@functools.cache
def _finishing(table: str) -> sa.TextClause:
    return sa.text(_FINISH.format(table))


def add(connection: sa.Connection, changes: Changes, writer: str | None = None) -> None:
    writer = writer or process_name()
    if rows := [{**key._asdict(), "writer": writer, "value": n} for key, n in sorted(changes.items()) if n]:
        bulk.insert(connection, counts, rows, _adding)


def _adding(insert: bulk.Insert) -> sa.Executable:
    total = {"value": counts.c.value + insert.excluded.value}
    return insert.on_conflict_do_update(index_elements=[*_KEY, "writer"], set_=total)


def read(name: str, since_minute: int | None = None) -> Changes:
    """All-time totals, or those of each minute since the given one."""
    key = _KEY if since_minute else _KEY[:-1]
    query = sa.select(*key, sa.func.sum(counts.c.value)).group_by(*key)
    with engine().connect() as connection:
        rows = connection.execute(query.where(counts.c.name == name, counts.c.minute >= (since_minute or 0)))
        return Changes({Count(*row[:-1]): int(row[-1]) for row in rows})


def fold(oldest_minute: int) -> None:
    """Merge every process's rows into one, and the minutes that no chart shows into minute 0."""
    expired = counts.c.minute.between(1, oldest_minute - 1)
    loose = sa.select(*counts.primary_key).where((counts.c.writer != "all") | expired)
    with transaction() as connection:
        if not connection.execute(loose.limit(1)).first():
            return
        picked = sa.tuple_(*counts.primary_key).in_(loose.with_for_update(skip_locked=True))
        changes = Changes()
        for *key, value in connection.execute(sa.delete(counts).where(picked).returning(*_KEY, counts.c.value)):
            count = Count(*key)
            changes[count if count.minute >= oldest_minute else count._replace(minute=0)] += value
        add(connection, changes, writer="all")
