"""Deletes what is older than RETENTION_DAYS, a little at a time. Pending and failed events stay."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import sqlalchemy as sa

from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.store import counts
from webhook_receiver.store.database import engine, transaction, without_index
from webhook_receiver.tables import DISCARDED, tables

BATCH = 500
SECONDS = 0.1  # for each kind of row, after which the pool gets its loop back


@dataclass
class _Kind:
    """One kind of row that expires."""

    key: sa.ColumnElement[Any]
    clock: sa.ColumnElement[Any]  # Setting this time to now keeps a row for another period.
    is_expired: sa.ColumnElement[bool]


def prune() -> bool:
    """Delete up to one batch of each kind of row. Return whether there may be more."""
    has_more = [_prune(kind) for kind in _kinds()]
    return any(has_more)


def _kinds() -> list[_Kind]:
    events, resources, links, refusals, _ = tables()
    cutoff = times.now() - timedelta(days=settings().retention_days)
    is_old = (events.c.received_at < cutoff) & (events.c.fresh_after < cutoff)  # A replay sets `fresh_after` anew.
    state_of_event = sa.select(events.c.state).where(events.c.id == links.c.event_id).scalar_subquery()
    is_awaited = sa.exists().where(links.c.resource_key == resources.c.key, state_of_event == "pending")
    return [
        _Kind(events.c.id, events.c.fresh_after, (events.c.state == "done") & is_old),
        _Kind(events.c.id, events.c.fresh_after, (events.c.state == "superseded") & is_old),
        _Kind(events.c.id, events.c.fresh_after, (events.c.state == DISCARDED) & is_old),
        _Kind(refusals.c.id, refusals.c.last_at, refusals.c.last_at < cutoff),
        _Kind(resources.c.key, resources.c.touched_at, (resources.c.touched_at < cutoff) & ~is_awaited),
    ]


def _prune(kind: _Kind) -> bool:
    """Delete expired rows in steps that grow, until a batch is gone or time is up. Return whether there may be more.

    The first steps are small because one row can be slow to delete: if a user's table has a foreign key to it and
    no index, the database reads that whole table for each row.
    """
    with engine().connect() as connection:
        keys = list(connection.scalars(sa.select(kind.key).where(kind.is_expired).limit(BATCH)))
    was_full = len(keys) == BATCH
    deadline = time.monotonic() + SECONDS
    step = 1
    while keys and time.monotonic() < deadline:
        try:
            _delete(kind, keys[:step])
            del keys[:step]
            step *= 4
        except sa.exc.IntegrityError:  # A user's table refers to one of these rows, which is found by going one by one.
            if step == 1:
                _keep_longer(kind, keys.pop(0))
            step = 1
    return was_full or bool(keys)


def _delete(kind: _Kind, keys: Sequence[object]) -> None:
    """Delete those of the rows that are still expired, and that nobody has locked."""
    events = tables().events
    unlocked = sa.select(kind.key).where(kind.key.in_(keys), without_index(kind.is_expired))
    delete = sa.delete(kind.key.table).where(kind.key.in_(unlocked.with_for_update(skip_locked=True)))
    with transaction() as connection:
        if kind.key.table is not events:
            connection.execute(delete)
            return
        changes = counts.Changes()
        for row in connection.execute(delete.returning(events.c.provider, events.c.source, events.c.state)):
            changes[counts.Count("events", *row)] -= 1
        counts.add(connection, changes)


def _keep_longer(kind: _Kind, key: object) -> None:
    still_expired = without_index(kind.is_expired)
    with transaction() as connection:
        connection.execute(
            sa.update(kind.key.table).where(kind.key == key, still_expired).values({kind.clock: times.now()})
        )
