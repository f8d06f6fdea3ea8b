"""Storing events that were read from a provider's own log."""

import pickle
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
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
    payload: Any
    happened_at: datetime | None
    headers: Mapping[str, str] = {}  # that it was sent with, by lower-case name


def backfill(source: Source, all_found: Iterable[tuple[Any, ...]]) -> Counter[str]:
    """Each item is a Found. One from before retention is skipped: we may have handled it and since forgotten."""
    provider, tally = provider_of(source), Counter({"added": 0, "already stored": 0})
    oldest = times.now() - timedelta(days=settings().retention_days)
    for some in batched(_oldest_first(Found(*item) for item in all_found), BATCH):
        verdict = Verdict(provider, Delivery(source, b"", {}, now := times.now()), "backfill from the provider's API")
        for found in some:
            if found.happened_at and found.happened_at < oldest:
                tally["older than retention"] += 1
                continue
            try:
                if not found.happened_at:
                    raise Refusal("unreadable", "The event has no time.")
                event = provider.read(found.payload, Delivery(source, b"", found.headers, now))
                verdict.events.append((event, provider.stored(found.payload)))
            except Refusal:
                tally["unreadable"] += 1
        added = len(intake.save(verdict)) if verdict.events else 0
        tally.update({"added": added, "already stored": len(verdict.events) - added})
    return tally


def _oldest_first(all_found: Iterable[Found]) -> Iterator[Found]:
    """Sorted on disk, in a database that SQLite deletes. Logs list the newest first, which settles a tie."""
    with closing(sqlite3.connect("")) as scratch:
        scratch.execute("CREATE TABLE found (at REAL, pickled BLOB)")
        rows = ((each.happened_at and each.happened_at.timestamp(), pickle.dumps(each)) for each in all_found)
        scratch.executemany("INSERT INTO found VALUES (?, ?)", rows)
        for (pickled,) in scratch.execute("SELECT pickled FROM found ORDER BY at, rowid DESC"):
            yield pickle.loads(pickled)
