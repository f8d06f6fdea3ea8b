"""Replaying and discarding events."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress

import sqlalchemy as sa

from app.config import settings
from app.lib import logs, times
from app.models import DISCARDED, Row, db, event_resources, events
from app.providers.base import Delivery, provider_of
from app.store import counts
from app.store.events import Filter, lock
from app.worker.dispatch import dispatch

_AFRESH = {"error": None, "calls": None, "held": False, "paused_since": None, "pause_reason": None}


def replay(filter: Filter) -> Iterator[int]:
    """Fetch and handle the events again, from the first attempt. Yields how many each batch held.

    One that is running keeps its claim until that attempt has been rolled back, so two never run at once.
    """
    now = times.now()
    values = {"state": "pending", "step": "fetch", "due_at": now, "fresh_after": now, "attempts": 0}
    yield from _reset("replay", filter, values, _end_test_mode)
    for source in settings().sources.values():
        dispatch(source)


def discard(filter: Filter, logged: bool = True) -> Iterator[int]:
    """Drop the events and their history. Yields how many each batch held."""
    emptied = {"state": DISCARDED, "body": b"", "origin": "{}", "history": ""}
    return _reset(
        "discard" if logged else "",
        filter,
        emptied | dict.fromkeys(("step", "due_at", "subject", "claim", "lease_until")),
    )


def _reset(
    what: str, filter: Filter, values: dict[str, object], also: Callable[[sa.Connection, Row], None] | None = None
) -> Iterator[int]:
    """Oldest first, because a worker may start on one batch before the next is in line."""
    matching = sa.select(events.c.id).where(*filter.conditions()).order_by(events.c.id).limit(500)
    done, last = list[int](), 0
    try:
        while True:
            with db.engine.begin() as connection:
                if not (ids := connection.scalars(matching.where(events.c.id > last)).all()):
                    return
                last = ids[-1]
                still = [events.c.id.in_(ids), *Filter(state=filter.state).conditions()]
                rows, changes = (
                    lock(connection, still, events.c["id", "provider", "source", "state", "test"]),
                    counts.Changes(),
                )
                ids = [row.id for row in rows]
                connection.execute(sa.update(events).where(events.c.id.in_(ids)).values(_AFRESH | values))
                connection.execute(sa.delete(event_resources).where(event_resources.c.event_id.in_(ids)))
                for row in rows:
                    changes.update(counts.moved(row.provider, row.source, row.state, str(values["state"])))
                    if also:
                        also(connection, row)
                counts.add(connection, changes)
            done += ids
            yield len(ids)
    finally:
        if done and what:
            logs.info(what, count=len(done), events=logs.span_of(done))


def _end_test_mode(connection: sa.Connection, event: Row) -> None:
    """An event that was a test only because its source was in test mode is real once that is off."""
    if not event.test or not (source := settings().sources.get((event.provider, event.source))):
        return
    row = connection.execute(sa.select(events).where(events.c.id == event.id)).one()
    provider, body = provider_of(source), bytes(row.body)
    with suppress(Exception):  # today's settings would refuse it, so it stays a test
        delivery = Delivery(source, body, json.loads(row.origin)["headers"], row.received_at)
        if not provider.read(provider.payload(body), delivery).test:
            connection.execute(sa.update(events).where(events.c.id == event.id).values(test=False))
