"""Stores what the inbox decided. Concurrent requests share one insert, one commit and one dispatch."""

import json
import os
import random
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import sqlalchemy as sa

from webhook_receiver.context import current, once_per_app
from webhook_receiver.lib import times
from webhook_receiver.lib.batcher import Batcher
from webhook_receiver.lib.streams import MIB
from webhook_receiver.lib.text import digest, short
from webhook_receiver.store import bulk, counts, refusals, resources, states
from webhook_receiver.store.counts import Count
from webhook_receiver.store.database import describe, inbox_engine, limit_waits, wait_for_lock
from webhook_receiver.store.dispatch import dispatch
from webhook_receiver.store.verdict import Verdict, evidence, safe_headers
from webhook_receiver.tables import DISCARDED, tables
from webhook_receiver.values import Delivery, Incoming

PATIENCE = 4  # Seconds that a request waits for its commit. The least patient senders wait 5.
LOCK_PATIENCE = "'1500ms'"  # One thread writes for all requests, so one locked row must not hold it for long.
MAX_WAITING = 1000  # requests in one process; beyond that, they get 503 at once
MAX_WAITING_UNSIGNED = 500  # It is lower, so that a flood of unsigned requests leaves room for signed ones.


class Unavailable(Exception):
    """The commit did not happen, or not in time."""


@dataclass
class _Arrival:
    """One event on its way into the table."""

    event: Incoming
    delivery: Delivery
    row: dict[str, Any]
    id: int | None = None  # It stays None for a duplicate.


class _Writers:
    """The threads that write for one app's requests."""

    def __init__(self) -> None:
        self.events = Batcher(current().app.app_context(), _write)
        self.probes = Batcher(current().app.app_context(), _write_and_delete)
        self.unstored_bytes = 0  # the size of the last delivery that could not be stored


_writers = once_per_app(_Writers)


def save(verdict: Verdict) -> list[int]:
    """Commit a verdict's events and refusals, then dispatch. Return the ids of the events that were new."""
    if not (verdict.delivery and verdict.verified):
        _save_unsigned(verdict)
        return []
    try:
        return _wait(_writers().events.submit(verdict, MAX_WAITING))
    except Unavailable:
        _writers().unstored_bytes = min(len(verdict.delivery.body), MIB)
        raise


def probe(size: int = 4096) -> None:
    """Raise Unavailable unless an event could be stored now, even one as large as the last that could not be.

    That size counts up to 1 MiB.
    """
    _wait(_writers().probes.submit(size + _writers().unstored_bytes))
    _writers().unstored_bytes = 0


def _save_unsigned(verdict: Verdict) -> None:
    """Keep or count a refusal. This never raises, so that a stranger gets one answer whatever the database's state."""
    if verdict.delivery and not refusals.may_keep_unsigned(verdict.delivery):
        emptied = replace(verdict.delivery, body=b"", headers={})
        _writers().events.submit(replace(verdict, delivery=emptied, keep=False), MAX_WAITING_UNSIGNED)
    else:
        wait([_writers().events.submit(verdict, MAX_WAITING_UNSIGNED)], timeout=0.25)


def _wait(future: Future[Any]) -> Any:
    try:
        return future.result(PATIENCE)
    except TimeoutError:
        future.cancel()  # If the write has begun it may yet commit, and the sender's retry is then a duplicate.
        raise Unavailable("the database did not answer in time") from None
    except Exception as error:
        raise Unavailable(describe(error)) from None


def _write(group: list[Verdict]) -> list[list[int]]:
    """Store the verdicts of concurrent requests in one transaction. Return each one's new ids."""
    by_verdict = [_arrivals(verdict) for verdict in group]
    arrivals = [arrival for own in by_verdict for arrival in own]
    sources_with_batches = {str(verdict.source) for verdict in group if len(verdict.events) > 1}
    with inbox_engine().connect() as connection:
        limit_waits(connection, for_locks=LOCK_PATIENCE)
        for name in sorted(sources_with_batches):
            wait_for_lock(connection, f"batch {name}")  # Two batches that overlap in different orders would deadlock.
        new = _insert_new(connection, arrivals)
        ids = [[arrival.id for arrival in own if arrival.id is not None] for own in by_verdict]
        refusals.keep(connection, group)
        resources.save(connection, [], _tombstones(new))
        counts.add(connection, _tally(group, ids))
        connection.commit()
        for source in {arrival.delivery.source for arrival in new}:
            dispatch(source, connection)
    return ids


def _arrivals(verdict: Verdict) -> list[_Arrival]:
    delivery = verdict.delivery
    if not delivery or not verdict.events:
        return []
    source = delivery.source
    due_at = times.now() + timedelta(seconds=verdict.provider.fetch_delay)
    origin: dict[str, object] = {"verified": verdict.verified, "headers": safe_headers(verdict.provider, delivery)}
    origin |= evidence(verdict.provider, delivery)
    shared = {
        "provider": source.provider,
        "source": source.name,
        "origin": json.dumps(origin),
        "received_at": delivery.received_at,  # For a refusal that is retried, this is long ago.
        **states.on_arrival(due_at),
    }
    verdict.put_in_order()  # Events that are due at the same time are handled in the order of their ids.
    arrivals = []
    for event, body in verdict.events:
        key = uuid.uuid4().hex if event.window == 0 else event.key  # With a window of 0, the key never counts.
        row = {
            **shared,
            "type": event.type,
            "short_type": short(event.type),
            "key": event.key,
            "digest": digest(source.provider, source.name, key),
            "other_digest": event.other_key and digest(source.provider, source.name, event.other_key),
            "subject": event.subject and short(event.subject),
            "revision": event.revision,
            "test": event.test,
            "sent_at": times.parse(event.sent_at),
            "body": body,
        }
        arrivals.append(_Arrival(event, delivery, row))
    return arrivals


def _insert_new(connection: sa.Connection, arrivals: list[_Arrival]) -> list[_Arrival]:
    """Insert the events that are not duplicates, give each its id, and return them.

    An event is a duplicate of a stored one at its source if

        they have the same key, or
        they have the same type, and its second key is either key of the stored one.

    A stored event no longer makes a duplicate of a new one if

        it came longer ago than the new event's `window`, or
        it is a test, and the new event is real and has a window or a second key.
    """
    for arrival in arrivals:
        if arrival.event.window or arrival.event.other_key:
            _retire_lapsed_keys(connection, arrival)
    candidates = list(_unless_second_key_is_known(connection, arrivals))
    inserted = bulk.insert(connection, tables().events, [each.row for each in candidates], _unless_duplicate)
    ids = {row.digest: row.id for row in inserted}
    for arrival in candidates:
        arrival.id = ids.pop(arrival.row["digest"], None)  # Of several equal events, the first is the new one.
    return [arrival for arrival in candidates if arrival.id is not None]


def _retire_lapsed_keys(connection: sa.Connection, arrival: _Arrival) -> None:
    """Blank the keys of each stored event that no longer makes this one a duplicate: see `_insert_new`."""
    events = tables().events
    row = arrival.row
    lapsed: list[sa.ColumnElement[bool]] = [sa.false()]
    if not arrival.event.test:
        lapsed.append(events.c.test)
    if arrival.event.window:
        lapsed.append(events.c.received_at < row["received_at"] - timedelta(seconds=arrival.event.window))
    retire = sa.update(events).where(sa.or_(*lapsed)).values(digest=None, other_digest=None)
    connection.execute(retire.where(events.c.digest.in_([row["digest"], row["other_digest"] or ""])))
    if row["other_digest"]:  # This is a statement of its own, so that each has one index to go by.
        same_type = events.c.short_type == row["short_type"]
        connection.execute(retire.where(events.c.other_digest == row["other_digest"], same_type))


def _unless_second_key_is_known(connection: sa.Connection, arrivals: list[_Arrival]) -> Iterator[_Arrival]:
    """Leave out each event whose second key an earlier event of its type has. The insert sees only the first key.

    If another process stores the same second key meanwhile, a unique index fails the insert. The next try finds it.
    """
    events = tables().events
    in_this_group = set()
    for arrival in arrivals:
        key, type = arrival.row["other_digest"], arrival.row["short_type"]
        if key:
            types_with_that_key = sa.union_all(
                sa.select(events.c.short_type).where(events.c.digest == key),
                sa.select(events.c.short_type).where(events.c.other_digest == key),
            )
            if (key, type) in in_this_group or type in connection.scalars(types_with_that_key).all():
                continue
            in_this_group.add((key, type))
        yield arrival


def _unless_duplicate(insert: bulk.Insert) -> sa.Executable:
    """Skip only a conflict of keys. To skip any other, as of an id, would lose an event that is answered 200."""
    events = tables().events
    return insert.on_conflict_do_nothing(index_elements=["digest"]).returning(events.c.digest, events.c.id)


def _tombstones(new: Iterable[_Arrival]) -> Iterator[resources.Tombstone]:
    """Yield the new events' creates and deletes. They take effect now, so that every fetch knows of them."""
    for arrival in new:
        if arrival.event.test:
            continue
        happened_at = arrival.row["sent_at"] or arrival.delivery.received_at
        yield from resources.tombstones_for(arrival.delivery.source, arrival.event.changes, happened_at)


def _tally(group: list[Verdict], ids: list[list[int]]) -> counts.Changes:
    changes = counts.Changes()
    minute = counts.this_minute()
    for verdict, own in zip(group, ids, strict=True):
        provider = verdict.provider.name
        source = verdict.source.name if verdict.source else ""
        changes[Count("events", provider, source, "pending")] += len(own)
        changes[Count("deliveries", provider, source, verdict.outcome(own), minute)] += 1
    return changes


def _write_and_delete(sizes: list[int]) -> list[None]:
    """Insert a row of the largest size, delete it, and commit. Only a real commit shows that the disk has room."""
    events = tables().events
    id = -random.getrandbits(62)  # A negative id takes none from the sequence.
    now = times.now()
    blanks = dict.fromkeys(("provider", "source", "type", "short_type", "key", "origin"), "")
    row = {"id": id, "test": True, "received_at": now, "fresh_after": now, "state": DISCARDED, **blanks}
    with inbox_engine().begin() as connection:
        limit_waits(connection, for_locks=LOCK_PATIENCE)
        connection.execute(sa.insert(events), {**row, "body": os.urandom(max(sizes))})
        connection.execute(sa.delete(events).where(events.c.id == id))
    return [None] * len(sizes)
