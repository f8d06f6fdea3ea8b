"""Stores what the inbox decided. Concurrent requests share one insert, one commit and one job."""

import json
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

import sqlalchemy as sa
from flask import Flask, current_app

from app import queue
from app.lib import times
from app.lib.batcher import Batcher
from app.lib.text import clip, digest, short
from app.models import events
from app.providers import PROVIDERS
from app.providers.base import Delivery, Incoming, Refusal
from app.store import bulk, counts, rejections, resources
from app.store.counts import Count
from app.store.database import describe, impatient_transaction

SAFE_HEADERS = ("content-type", "content-length", "content-encoding", "user-agent", "x-request-id")
PATIENCE = 4  # seconds; Amiqus, the least patient sender, waits 5


class Unavailable(Exception):
    """The commit did not happen, or not in time."""


@dataclass
class Verdict:
    provider: str
    delivery: Delivery | None  # None for an unknown source
    verified: str = ""  # how we know that the provider sent it; empty if we do not
    events: list[tuple[Incoming, bytes]] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    keep: bool = True  # whether its refusals are stored, or only counted

    @property
    def refusal(self) -> Refusal | None:
        """The answer is a refusal only if no event got through."""
        return self.refusals[0] if self.refusals and not self.events else None

    def outcome(self, ids: list[int]) -> str:
        return self.refusal.reason if self.refusal else "duplicate" if self.events and not ids else "accepted"


def init_app(app: Flask) -> None:
    app.extensions["intake"] = Batcher(app.app_context(), _write)


def save(verdict: Verdict) -> list[int]:
    """Commit, then enqueue. Returns the ids of the events that were new."""
    if verdict.verified:
        return _wait(_submit(verdict))
    if verdict.delivery and not rejections.may_keep_unsigned(verdict.delivery):
        _submit(replace(verdict, delivery=replace(verdict.delivery, body=b"", headers={}), keep=False))
    else:
        wait([_submit(verdict)], 0.25)  # a stranger gets the same refusal whatever state the database is in
    return []


def probe() -> None:
    """Raise Unavailable unless an event could be stored now."""
    _wait(_submit(Verdict("", None)))


def _submit(verdict: Verdict) -> Future[list[int]]:
    writer: Batcher[Verdict, list[int]] = current_app.extensions["intake"]
    return writer.submit(verdict, unless_waiting=1000 if verdict.verified else 500)  # a flood leaves room


def _wait(future: Future[list[int]]) -> list[int]:
    try:
        return future.result(PATIENCE)
    except TimeoutError:
        future.cancel()  # if the write has begun it may yet commit, and the sender's retry is then a duplicate
        raise Unavailable("the database did not answer in time") from None
    except Exception as error:
        raise Unavailable(describe(error)) from None


def _write(group: list[Verdict]) -> list[list[int]]:
    rows = [_rows(verdict) for verdict in group]
    with impatient_transaction() as connection:
        for verdict, own in zip(group, rows, strict=True):
            _close_windows(connection, verdict, own)
        new = _insert(connection, [row for own in rows for row in own])
        # Of several equal events in one group, the first is the new one.
        ids = [[new.pop(row["digest"]) for row in own if row["digest"] in new] for own in rows]
        rejections.keep(
            connection, [(v.delivery, bool(v.verified), v.refusals) for v in group if v.delivery and v.keep]
        )
        resources.save(connection, copies=[], marks=[mark for verdict in group for mark in _marks(verdict)])
        counts.add(connection, _tally(group, ids))
    sources = {
        str(v.delivery.source): v.delivery.source for v, own in zip(group, ids, strict=True) if v.delivery and own
    }
    for source in sources.values():
        queue.enqueue("fetch", source)
    return ids


def _rows(verdict: Verdict) -> list[dict[str, Any]]:
    if not (delivery := verdict.delivery) or not verdict.events:
        return []
    provider, source, now = PROVIDERS[verdict.provider], delivery.source, times.now()
    shared = {
        "provider": source.provider,
        "source": source.name,
        "origin": json.dumps({"verified": verdict.verified, "headers": safe_headers(delivery)}),
        "received_at": delivery.received_at,  # long ago, for a refusal that is retried
        "fresh_after": now + timedelta(seconds=provider.fetch_delay),
        "due_at": now + timedelta(seconds=provider.fetch_delay),
        "state": "pending",
        "step": "fetch",
    }
    verdict.events.sort(key=lambda item: item[0].revision or 0)  # events are handled in the order of their ids
    return [
        {
            **shared,
            "type": event.type,
            "short_type": short(event.type),
            "key": event.key,
            "digest": uuid.uuid4().hex if event.window == 0 else digest(source.provider, source.name, event.key),
            "subject": event.subject and short(event.subject),
            "revision": event.revision,
            "test": event.test,
            "body": body,
        }
        for event, body in verdict.events
    ]


def _marks(verdict: Verdict) -> Iterator[resources.Mark]:
    """Creates and deletes take effect here, so that every fetch knows of all that have arrived."""
    for event, _ in verdict.events:
        if (change := event.change) and (delivery := verdict.delivery):
            name = resources.Name(verdict.provider, delivery.source.name, change.type, change.id)
            yield resources.Mark.of(
                name, change.verb, times.parse(event.sent_at) or delivery.received_at, change.revision
            )


def _close_windows(connection: sa.Connection, verdict: Verdict, rows: list[dict[str, Any]]) -> None:
    """Release keys that count only for a while, once that while has passed."""
    for (event, _), row in zip(verdict.events, rows, strict=True):
        if event.window:
            expired = events.c.received_at < row["received_at"] - timedelta(seconds=event.window)
            connection.execute(sa.update(events).where(events.c.digest == row["digest"], expired).values(digest=None))


def _insert(connection: sa.Connection, rows: list[dict[str, Any]]) -> dict[str, int]:
    """The ids of the new rows, by digest. The unique index decides what is a duplicate."""
    if not rows:
        connection.execute(sa.update(events).where(events.c.id == 0).values(step=None))  # can we write at all?
        return {}
    return {row.digest: row.id for row in bulk.insert(connection, events, rows, _unless_duplicate)}


def _unless_duplicate(insert: bulk.Insert) -> sa.Executable:
    return insert.on_conflict_do_nothing(index_elements=["digest"]).returning(events.c.digest, events.c.id)


def _tally(group: list[Verdict], ids: list[list[int]]) -> counts.Changes:
    changes, minute = counts.Changes(), int(time.time() // 60)
    for verdict, own in zip(group, ids, strict=True):
        if verdict.provider:
            where = verdict.provider, verdict.delivery.source.name if verdict.delivery else ""
            changes[Count("events", *where, "pending")] += len(own)
            changes[Count("deliveries", *where, verdict.outcome(own), minute)] += 1
    return changes


def safe_headers(delivery: Delivery) -> dict[str, str]:
    """The headers that may be shown. A signature is never among them."""
    names = (*SAFE_HEADERS, *PROVIDERS[delivery.source.provider].header_names(delivery.source)[1:])
    return {name.lower(): clip(value, 200) for name in names if (value := delivery.header(name))}
