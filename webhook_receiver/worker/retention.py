"""Deletes what is older than RETENTION_DAYS, a little at a time. Pending and failed events stay."""

from datetime import timedelta

import sqlalchemy as sa

from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.store import counts
from webhook_receiver.store.database import engine, transaction
from webhook_receiver.tables import DISCARDED, tables

BATCH = 500


def prune() -> bool:
    """Delete one batch of each kind. True if there may be more."""
    resources = tables().resources
    refusals = tables().refusals
    events = tables().events
    event_resources = tables().event_resources
    cutoff = times.now() - timedelta(days=settings().retention_days)
    state = sa.select(events.c.state).where(events.c.id == event_resources.c.event_id).scalar_subquery()
    awaited = sa.exists().where(event_resources.c.resource_key == resources.c.key, state == "pending")
    old_events = events.c.received_at < cutoff, events.c.fresh_after < cutoff  # a replay restarts the clock
    deleted = [
        *(_delete(events.c.id, events.c.state == state, *old_events) for state in ("done", "superseded", DISCARDED)),
        _delete(refusals.c.id, refusals.c.last_at < cutoff),
        _delete(resources.c.key, resources.c.touched_at < cutoff, ~awaited),
    ]
    return BATCH in deleted


def _delete(key: sa.ColumnElement[object], *conditions: sa.ColumnElement[bool]) -> int:
    resources = tables().resources
    refusals = tables().refusals
    events = tables().events
    with engine().connect() as connection:
        chosen = connection.scalars(sa.select(key).where(*conditions).limit(BATCH)).all()
    if chosen and not _delete_all(key, key.in_(chosen), *conditions):
        # A table of the user's refers to some of them. Those stay, and are tried again after another period.
        kept = [each for each in chosen if not _delete_all(key, key == each, *conditions)]
        clocks = {events: "fresh_after", refusals: "last_at", resources: "touched_at"}
        with transaction() as connection:
            connection.execute(
                sa.update(key.table).where(key.in_(kept), *conditions).values({clocks[key.table]: times.now()})
            )
    return len(chosen)


def _delete_all(key: sa.ColumnElement[object], *conditions: sa.ColumnElement[bool]) -> bool:
    events = tables().events
    free = sa.select(key).where(*conditions).with_for_update(skip_locked=True)
    delete = sa.delete(key.table).where(key.in_(free))
    try:
        with transaction() as connection:
            if key.table is events:  # their links go with them
                changes = counts.Changes()
                rows = connection.execute(delete.returning(*events.c["provider", "source", "state"]))
                changes.subtract(counts.Count("events", *row) for row in rows)
                counts.add(connection, changes)
            else:
                connection.execute(delete)
    except sa.exc.IntegrityError:
        return False
    return True
