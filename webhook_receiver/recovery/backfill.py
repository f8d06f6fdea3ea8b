"""Storing events that were read from a provider's own log."""

import pickle
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.lib.batcher import batched
from webhook_receiver.provider import provider_of
from webhook_receiver.store import intake
from webhook_receiver.store.verdict import Verdict
from webhook_receiver.values import Delivery, Refusal

BATCH = 100  # events in one commit


class Found(NamedTuple):
    """An event in a provider's log."""

    payload: Any
    happened_at: datetime | None
    """When it happened. An event with no time is counted as unreadable."""
    headers: Mapping[str, str] = {}
    """The headers that it was sent with, by lower-case name."""
    sequence: int = 0
    """Orders events that have the same time, lowest first. Without it, the log is taken to list the newest first."""


def backfill(source: Source, all_found: Iterable[tuple[Any, ...]]) -> Counter[str]:
    """Store events oldest first, and return how many met each fate. Each is a Found, or a tuple of its fields.

    An event from before retention is skipped, because it may have been handled and since forgotten.
    """
    provider = provider_of(source)
    tally = Counter({"added": 0, "already stored": 0})
    oldest = times.now() - timedelta(days=settings().retention_days)
    in_order = _oldest_first(Found(*item) for item in all_found)
    for batch in batched(in_order, BATCH):
        delivery = Delivery(source, b"", {}, times.now())
        verdict = Verdict(provider, delivery, "backfill from the provider's API")
        for found in batch:
            if not found.happened_at:
                tally["unreadable"] += 1
            elif found.happened_at < oldest:
                tally["older than retention"] += 1
            else:
                try:
                    event = provider.read(found.payload, replace(delivery, headers=found.headers))
                    verdict.events.append((event, provider.stored(found.payload)))
                except Refusal:
                    tally["unreadable"] += 1
        if verdict.events:
            added = len(intake.save(verdict))
            tally["added"] += added
            tally["already stored"] += len(verdict.events) - added
    return tally


def _oldest_first(all_found: Iterable[Found]) -> Iterator[Found]:
    """Sort the events on disk, since a log may not fit in memory. SQLite deletes a database that has no name."""
    with closing(sqlite3.connect("")) as scratch:
        scratch.execute("CREATE TABLE found (at REAL, sequence INTEGER, pickled BLOB)")
        for found in all_found:
            at = found.happened_at.timestamp() if found.happened_at else None
            scratch.execute("INSERT INTO found VALUES (?, ?, ?)", (at, found.sequence, pickle.dumps(found)))
        for (pickled,) in scratch.execute("SELECT pickled FROM found ORDER BY at, sequence, rowid DESC"):
            yield pickle.loads(pickled)
