"""Replaying and discarding events."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace

import sqlalchemy as sa

from webhook_receiver.context import settings
from webhook_receiver.lib import logs, times
from webhook_receiver.provider import provider_of
from webhook_receiver.store import resources, states
from webhook_receiver.store.database import prefer_indexes, transaction, without_index
from webhook_receiver.store.dispatch import dispatch
from webhook_receiver.store.events import Filter, connection_to_list, is_event_or_failed_job
from webhook_receiver.tables import DISCARDED, Row, tables
from webhook_receiver.values import Delivery

BATCH = 500  # events in one transaction
Change = Callable[[sa.Connection, states.Conditions], list[Row]]


def replayable(filter: Filter) -> Filter:
    """Narrow a filter to what a replay takes. A job that is done or still waits is replayed only by its id.

    Otherwise a broad replay would send a mail twice, once by its job and once by its event, or a day too early.
    """
    return replace(filter, only_failed_jobs=not filter.ids)


def replay(filter: Filter) -> Iterator[int]:
    """Fetch and handle the events again, from the first attempt. Yield how many each batch held."""
    now = times.now()

    def restart(connection: sa.Connection, which: states.Conditions) -> list[Row]:
        replayed = states.replay(connection, which, now)
        for event in replayed:
            if event.test:
                _end_test_mode(connection, event)
        return replayed

    return _in_batches("replay", replayable(filter), restart)


def discard(filter: Filter) -> Iterator[int]:
    """Drop the events and their history. Yield how many each batch held."""
    return _in_batches("discard", filter, states.discard)


def _in_batches(what: str, filter: Filter, change: Change) -> Iterator[int]:
    events = tables().events
    # An event's state may change between finding its batch and locking it.
    still_matches = events.c.state == filter.state if filter.state else events.c.state != DISCARDED
    if filter.only_failed_jobs:
        still_matches &= is_event_or_failed_job()
    changed: list[int] = []
    sources = set()
    try:
        for ids in _oldest_first(filter):
            with transaction() as connection:
                prefer_indexes(connection)
                rows = change(connection, [events.c.id.in_(ids), without_index(still_matches)])
            changed += [row.id for row in rows]
            sources |= {settings().sources_and_jobs.get((row.provider, row.source)) for row in rows}
            yield len(rows)
    finally:  # The caller may stop early.
        if changed:
            logs.info(what, count=len(changed), events=logs.span_of(sorted(changed)))
        for source in sources:
            if source:
                dispatch(source)


def _oldest_first(filter: Filter) -> Iterator[list[int]]:
    """Yield the matching ids in batches. The oldest go first, since a worker may start on one batch before the next."""
    events = tables().events
    first_batch = (
        sa.select(events.c.received_at, events.c.id)
        .where(*filter.conditions())
        .order_by(events.c.received_at, events.c.id)
        .limit(BATCH)
    )
    query = first_batch
    while True:
        with connection_to_list(filter) as connection:
            rows = connection.execute(query).all()
        if not rows:
            return
        yield [row.id for row in rows]
        time, id = rows[-1]
        query = first_batch.where(events.c.received_at >= time, (events.c.received_at > time) | (events.c.id > id))


def _end_test_mode(connection: sa.Connection, event: Row) -> None:
    """Make an event real if it was a test only because its source was in test mode, and that is now off."""
    events = tables().events
    source = settings().sources.get((event.provider, event.source))
    if not source:
        return
    row = connection.execute(sa.select(events).where(events.c.id == event.id)).one()
    provider = provider_of(source)
    body = bytes(row.body)
    try:
        delivery = Delivery(source, body, json.loads(row.origin)["headers"], row.received_at)
        as_read_now = provider.read(provider.payload(body), delivery)
    except Exception:  # Today's settings would refuse the event, so it stays a test.
        return
    if as_read_now.test:
        return
    connection.execute(sa.update(events).where(events.c.id == event.id).values(test=False))
    # The inbox left out the event's creates and deletes, as it does for any test.
    tombstones = resources.tombstones_for(source, as_read_now.changes, row.sent_at or row.received_at)
    resources.save(connection, [], tombstones)
