"""Finding, replaying and discarding events, for the dashboard and the command line."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from app import queue
from app.config import Source, settings
from app.lib import strict_json, times
from app.lib.text import digest, short
from app.models import DISCARDED, VISIBLE, Row, db, event_resources, events
from app.store import counts, resources

MAX_ID = 2**63 - 1
SUMMARY = ("id", "provider", "source", "type", "key", "state", "attempts", "error", "received_at")
Cursor = tuple[datetime, int]


@dataclass(frozen=True)
class Filter:
    provider: str | None = None
    source: str | None = None
    type: str | None = None  # may hold * wildcards
    state: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    find: str | None = None  # our id, the provider's id for the event, or a resource's id
    ids: Sequence[int] = ()

    def conditions(self) -> list[sa.ColumnElement[bool]]:
        found: list[Any] = [sa.text(VISIBLE)]
        if self.state:
            found.append(events.c.state == self.state)
        if self.provider and self.source:
            found += [events.c.provider == self.provider, events.c.source == self.source]
        elif self.provider or self.source:  # naming both columns lets one index serve either filter
            known = [pair for pair in known_sources() if self.provider == pair[0] or self.source == pair[1]]
            found += [events.c.provider.in_({p for p, _ in known}), events.c.source.in_({s for _, s in known})]
        if self.type and "*" in self.type:
            pattern = self.type.replace("!", "!!").replace("%", "!%").replace("_", "!_").replace("*", "%")
            found.append(events.c.type.like(pattern, escape="!"))
        elif self.type:
            found.append(events.c.short_type == short(self.type))
        if self.since:
            found.append(events.c.received_at >= self.since)
        if self.until:
            found.append(events.c.received_at <= self.until)
        if self.find:
            found.append(events.c.id.in_(_ids_matching(self.find)))
        if self.ids:
            found.append(events.c.id.in_(self.ids))
        return found


def known_sources() -> set[tuple[str, str]]:
    """Those that are set up, and those that were and still have events."""
    return {*settings().sources, *((key.provider, key.source) for key, n in counts.read("events").items() if n)}


def page(filter: Filter, limit: int, before: Cursor | None = None) -> Sequence[Row]:
    """Newest first. Pass the last row's time and id for the next page."""
    query = sa.select(*events.c[SUMMARY], events.c.subject, events.c.test).where(*filter.conditions())
    if before:
        query = query.where(events.c.received_at <= before[0])
        query = query.where((events.c.received_at < before[0]) | (events.c.id < before[1]))
    with db.engine.connect() as connection:
        return connection.execute(query.order_by(events.c.received_at.desc(), events.c.id.desc()).limit(limit)).all()


def pages(filter: Filter, size: int = 500) -> Iterator[Sequence[Row]]:
    before = None
    while rows := page(filter, size, before):
        yield rows
        before = rows[-1].received_at, rows[-1].id


def count(filter: Filter) -> int:
    query = sa.select(sa.func.count()).select_from(events).where(*filter.conditions())
    with db.engine.connect() as connection:
        return connection.scalar(query) or 0


def latest(source: Source) -> Row | None:
    return next(iter(page(Filter(source.provider, source.name), 1)), None)


def came_with_header(source: Source, type: str, since: datetime, value: str) -> bool:
    """Whether an event of this type, received since then, had a kept header with this value."""
    which = Filter(source.provider, source.name, type, since=since).conditions()
    query = sa.select(events.c.id).where(*which, events.c.origin.contains(json.dumps(value), autoescape=True))
    with db.engine.connect() as connection:
        return connection.scalar(query.limit(1)) is not None


def oldest_pending() -> datetime | None:
    query = sa.select(events.c.received_at).where(events.c.state == "pending").order_by(events.c.received_at)
    with db.engine.connect() as connection:
        return connection.scalar(query.limit(1))


def detail(id: int) -> dict[str, Any] | None:
    """Everything about one event."""
    with db.engine.connect() as connection:
        row = connection.execute(sa.select(events).where(events.c.id == id, events.c.state != DISCARDED)).first()
        if not row:
            return None
        return {
            **row._asdict(),
            **json.loads(row.origin),
            "payload": strict_json.loads(row.body),
            "history": [json.loads(line) for line in row.history.splitlines()],
            "resources": resources.of_events(connection, [id])[id],
        }


def replay(filter: Filter) -> Iterator[int]:
    """Fetch and handle the events again, from the first attempt. Yields how many each batch held."""
    now = times.now()
    yield from _reset(filter, state="pending", step="fetch", due_at=now, fresh_after=now, attempts=0)
    for source in settings().sources.values():  # only now, so that they are handled oldest first
        queue.enqueue("fetch", source)


def discard(filter: Filter) -> Iterator[int]:
    """Drop the events and their history. Yields how many each batch held."""
    return _reset(filter, state=DISCARDED, step=None, due_at=None, body=b"", origin="{}", history="", subject=None)


def lock(connection: sa.Connection, where: Iterable[sa.ColumnElement[bool]], columns: Iterable[Any]) -> list[Row]:
    """Lock events and read them, oldest first. SQLite has no FOR UPDATE, so this is an update that changes nothing."""
    statement = sa.update(events).where(*where).values(test=events.c.test).returning(*columns)
    return sorted(connection.execute(statement), key=lambda event: event.id)


def _reset(filter: Filter, state: str, **values: object) -> Iterator[int]:
    # Clearing the claim keeps an attempt that is under way from committing.
    values |= {"state": state, "claim": None, "lease_until": None, "error": None, "calls": None}
    for batch in pages(filter):
        chosen = [events.c.id.in_([row.id for row in batch]), *Filter(state=filter.state).conditions()]
        with db.engine.begin() as connection:
            rows = lock(connection, chosen, events.c["id", "provider", "source", "state"])
            ids, changes = [row.id for row in rows], counts.Changes()
            connection.execute(sa.update(events).where(events.c.id.in_(ids)).values(values))
            connection.execute(sa.delete(event_resources).where(event_resources.c.event_id.in_(ids)))
            for row in rows:
                changes.update(counts.moved(row.provider, row.source, row.state, state))
            counts.add(connection, changes)
        yield len(rows)


def _ids_matching(text: str) -> sa.CompoundSelect[Any]:
    ours = [int(text)] if text.isascii() and text.isdigit() and len(text) < 19 else []
    digests = [digest(provider, name, text) for provider, name in known_sources()]
    found = events.alias()
    return sa.union(
        sa.select(found.c.id).where(found.c.id.in_(ours)),
        sa.select(found.c.id).where(found.c.digest.in_(digests)),
        sa.select(found.c.id).where(found.c.subject == short(text), found.c.due_at.is_not(None)),
        sa.select(found.c.id).where(found.c.subject == short(text), found.c.lease_until.is_not(None)),
        sa.select(event_resources.c.event_id).where(event_resources.c.resource_id == short(text)),
    )
