"""Replaying and discarding events."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime
from functools import partial

import sqlalchemy as sa

from webhook_receiver.context import settings
from webhook_receiver.lib import logs, times
from webhook_receiver.provider import provider_of
from webhook_receiver.store import states
from webhook_receiver.store.database import transaction
from webhook_receiver.store.dispatch import dispatch
from webhook_receiver.store.events import Filter
from webhook_receiver.tables import Row, tables
from webhook_receiver.values import Delivery

BATCH = 500  # events in one transaction


def replay(filter: Filter) -> Iterator[int]:
    """Fetch and handle the events again, from the first attempt. Yields how many each batch held."""
    return _in_batches("replay", filter, partial(_restart, now=times.now()))


def discard(filter: Filter) -> Iterator[int]:
    """Drop the events and their history. Yields how many each batch held."""
    return _in_batches("discard", filter, lambda connection, which: states.discard(connection, which.conditions()))


def _restart(connection: sa.Connection, which: Filter, now: datetime) -> list[Row]:
    rows = states.replay(connection, which.conditions(), now)
    for row in rows:
        _end_test_mode(connection, row)
    return rows


def _in_batches(what: str, filter: Filter, change: Callable[[sa.Connection, Filter], list[Row]]) -> Iterator[int]:
    """Oldest first, because a worker may start on one batch before the next is in line."""
    events = tables().events
    matching = sa.select(events.c.id).where(*filter.conditions()).order_by(events.c.id).limit(BATCH)
    done, last = list[int](), 0
    try:
        while True:
            with transaction() as connection:
                if not (ids := connection.scalars(matching.where(events.c.id > last)).all()):
                    return
                rows = change(connection, Filter(ids=ids, state=filter.state))  # unless its state has changed since
            last = ids[-1]
            done += [row.id for row in rows]
            yield len(rows)
    finally:
        if done:
            logs.info(what, count=len(done), events=logs.span_of(done))
            for source in settings().sources.values():
                dispatch(source)


def _end_test_mode(connection: sa.Connection, event: Row) -> None:
    """An event that was a test only because its source was in test mode is real once that is off."""
    events = tables().events
    if not event.test or not (source := settings().sources.get((event.provider, event.source))):
        return
    row = connection.execute(sa.select(events).where(events.c.id == event.id)).one()
    provider, body = provider_of(source), bytes(row.body)
    with suppress(Exception):  # today's settings would refuse it, so it stays a test
        delivery = Delivery(source, body, json.loads(row.origin)["headers"], row.received_at)
        if not provider.read(provider.payload(body), delivery).test:
            connection.execute(sa.update(events).where(events.c.id == event.id).values(test=False))
