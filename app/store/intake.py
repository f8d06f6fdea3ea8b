"""Stores what the inbox decided. Concurrent requests share one insert, one commit and one job."""

import json
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, wait
from dataclasses import replace
from datetime import timedelta
from typing import Any

import sqlalchemy as sa
from flask import Flask, current_app

from app import queue
from app.lib import times
from app.lib.batcher import Batcher
from app.lib.text import digest, short
from app.models import events
from app.providers import PROVIDERS
from app.store import bulk, counts, rejections, resources
from app.store.counts import Count
from app.store.database import describe, inbox_engine
from app.store.verdict import Verdict, safe_headers

PATIENCE = 4  # seconds; Amiqus, the least patient sender, waits 5


class Unavailable(Exception):
    """The commit did not happen, or not in time."""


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
    _wait(_submit(Verdict("", None)))  # an empty verdict goes the whole way, and stores nothing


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
    with inbox_engine().begin() as connection:
        for verdict, own in zip(group, rows, strict=True):
            _close_windows(connection, verdict, own)
        new = _insert(connection, [row for own in rows for row in own])
        # Of several equal events in one group, the first is the new one.
        ids = [[new.pop(row["digest"]) for row in own if row["digest"] in new] for own in rows]
        rejections.keep(connection, group)
        resources.save(connection, copies=[], marks=[mark for verdict in group for mark in _marks(verdict)])
        counts.add(connection, _tally(group, ids))
    for source in {verdict.source for verdict, own in zip(group, ids, strict=True) if verdict.source and own}:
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
            at = times.parse(event.sent_at) or delivery.received_at
            yield resources.Mark.of(name, change.verb, at, change.revision)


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
            where = verdict.provider, verdict.source.name if verdict.source else ""
            changes[Count("events", *where, "pending")] += len(own)
            changes[Count("deliveries", *where, verdict.outcome(own), minute)] += 1
    return changes
