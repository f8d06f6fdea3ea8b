"""Stores what the inbox decided. Concurrent requests share one insert, one commit and one dispatch."""

import json
import os
import random
import time
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, wait
from dataclasses import replace
from datetime import timedelta
from itertools import chain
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
from webhook_receiver.values import Incoming

PATIENCE = 4  # seconds; the least patient senders wait 5


class Unavailable(Exception):
    """The commit did not happen, or not in time."""


class _Writers:
    def __init__(self) -> None:
        self.events = Batcher(current().app.app_context(), _write)
        self.probes = Batcher(current().app.app_context(), _write_and_delete)
        self.unstored_bytes = 0  # of the last delivery that could not be stored


_writers = once_per_app(_Writers)


def save(verdict: Verdict) -> list[int]:
    """Commit, then dispatch. Returns the ids of the events that were new."""
    if verdict.delivery and verdict.verified:
        try:
            return _wait(_submit(verdict))
        except Unavailable:
            _writers().unstored_bytes = min(len(verdict.delivery.body), MIB)
            raise
    if verdict.delivery and not refusals.may_keep_unsigned(verdict.delivery):
        _submit(replace(verdict, delivery=replace(verdict.delivery, body=b"", headers={}), keep=False))
    else:
        wait([_submit(verdict)], 0.25)  # a stranger gets the same refusal whatever state the database is in
    return []


def probe(size: int = 4096) -> None:
    """Raise Unavailable unless an event could be stored now: one as large as the last that could not."""
    _wait(_writers().probes.submit(size + _writers().unstored_bytes))
    _writers().unstored_bytes = 0


def _submit(verdict: Verdict) -> Future[list[int]]:
    return _writers().events.submit(verdict, unless_waiting=1000 if verdict.verified else 500)  # a flood leaves room


def _wait(future: Future[Any]) -> Any:
    try:
        return future.result(PATIENCE)
    except TimeoutError:
        future.cancel()  # if the write has begun it may yet commit, and the sender's retry is then a duplicate
        raise Unavailable("the database did not answer in time") from None
    except Exception as error:
        raise Unavailable(describe(error)) from None


def _write(group: list[Verdict]) -> list[list[int]]:
    events = tables().events
    rows = [_rows(verdict) for verdict in group]
    with inbox_engine().connect() as connection:
        limit_waits(connection, for_locks="'1500ms'")  # there is one writer, so one locked row would hold up all
        for name in sorted({str(verdict.source) for verdict in group if verdict.events[1:]}):
            wait_for_lock(connection, f"batch {name}")  # two that overlap in different orders would deadlock
        wanted = list(_sift(connection, [each for verdict in group for each, _ in verdict.events], chain(*rows)))
        new: dict[str, int] = {row.digest: row.id for row in bulk.insert(connection, events, wanted, _unless_duplicate)}
        # Of several equal events in one group, the first is the new one.
        ids = [[new.pop(row["digest"]) for row in own if row["digest"] in new] for own in rows]
        refusals.keep(connection, group)
        resources.save(connection, [], [each for verdict in group for each in _tombstones(verdict)])
        counts.add(connection, _tally(group, ids))
        connection.commit()
        for source in {verdict.source for verdict, own in zip(group, ids, strict=True) if verdict.source and own}:
            dispatch(source, connection)
    return ids


def _write_and_delete(sizes: list[int]) -> list[None]:
    """Only a real commit shows that the disk has room."""
    events = tables().events
    row = dict.fromkeys(("provider", "source", "type", "short_type", "key", "origin"), "")
    id, now, body = -random.getrandbits(62), times.now(), os.urandom(max(sizes))
    with inbox_engine().begin() as connection:
        limit_waits(connection, for_locks="'1500ms'")
        values = {"id": id, "test": True, "received_at": now, "fresh_after": now, "state": DISCARDED, "body": body}
        connection.execute(sa.insert(events), {**row, **values})
        connection.execute(sa.delete(events).where(events.c.id == id))
    return [None] * len(sizes)


def _rows(verdict: Verdict) -> list[dict[str, Any]]:
    if not (delivery := verdict.delivery) or not verdict.events:
        return []
    source, due_at = delivery.source, times.now() + timedelta(seconds=verdict.provider.fetch_delay)
    origin = {"verified": verdict.verified, "headers": safe_headers(verdict.provider, delivery)}
    shared = {
        "provider": source.provider,
        "source": source.name,
        "origin": json.dumps(origin | evidence(verdict.provider, delivery)),
        "received_at": delivery.received_at,  # long ago, for a refusal that is retried
        **states.on_arrival(due_at),
    }
    verdict.put_in_order()  # events are handled in the order of their ids
    return [
        {
            **shared,
            "type": event.type,
            "short_type": short(event.type),
            "key": event.key,
            "digest": uuid.uuid4().hex if event.window == 0 else digest(source.provider, source.name, event.key),
            "other_digest": event.other_key and digest(source.provider, source.name, event.other_key),
            "subject": event.subject and short(event.subject),
            "revision": event.revision,
            "test": event.test,
            "sent_at": times.parse(event.sent_at),
            "body": body,
        }
        for event, body in verdict.events
    ]


def _sift(
    connection: sa.Connection, incoming: list[Incoming], rows: Iterable[dict[str, Any]]
) -> Iterator[dict[str, Any]]:
    """The insert drops what has the same key. These are the two cases that it cannot see.

    If another process stores a second key meanwhile, its unique index fails the insert, and the next try finds it.
    """
    events = tables().events
    second_keys = set()
    for event, row in zip(incoming, rows, strict=True):
        if event.window or event.other_key:
            # A key stops counting when its window has passed, and a test's does not count against the real event.
            lapsed = events.c.test if not event.test else sa.false()
            if event.window:
                lapsed |= events.c.received_at < row["received_at"] - timedelta(seconds=event.window)
            holders = events.c.digest.in_([row["digest"], row["other_digest"] or ""])
            connection.execute(sa.update(events).where(holders, lapsed).values(digest=None, other_digest=None))
        if other := row["other_digest"]:
            either = sa.union_all(
                *(sa.select(events.c.short_type).filter_by(**{name: other}) for name in ("digest", "other_digest"))
            )
            if (other, row["short_type"]) in second_keys or row["short_type"] in connection.scalars(either).all():
                continue
            second_keys.add((other, row["short_type"]))
        yield row


def _unless_duplicate(insert: bulk.Insert) -> sa.Executable:
    """Any other conflict, as of an id, must be an error: it would lose an event that was answered 200."""
    events = tables().events
    return insert.on_conflict_do_nothing(index_elements=["digest"]).returning(events.c.digest, events.c.id)


def _tombstones(verdict: Verdict) -> Iterator[resources.Tombstone]:
    """Creates and deletes take effect here, so that every fetch knows of all that have arrived."""
    for event, _ in verdict.events:
        if (delivery := verdict.delivery) and not event.test:
            for change in event.changes:
                name = resources.Name.at(delivery.source, change.type, change.id)
                at = times.parse(event.sent_at) or delivery.received_at
                yield resources.Tombstone.of(name, change.verb, at, change.revision)


def _tally(group: list[Verdict], ids: list[list[int]]) -> counts.Changes:
    changes, minute = counts.Changes(), int(time.time() // 60)
    for verdict, own in zip(group, ids, strict=True):
        where = verdict.provider.name, verdict.source.name if verdict.source else ""
        changes[Count("events", *where, "pending")] += len(own)
        changes[Count("deliveries", *where, verdict.outcome(own), minute)] += 1
    return changes
