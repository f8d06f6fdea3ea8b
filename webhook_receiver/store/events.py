"""Finding events, for the dashboard and the command line."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib.text import digest, short
from webhook_receiver.store import counts, naming, resources, states, waits
from webhook_receiver.store.database import engine
from webhook_receiver.tables import DISCARDED, VISIBLE, Row, event_resources, events

MAX_ID = 2**63 - 1
SUMMARY = ("id", "provider", "source", "type", "key", "state", "attempts", "error", "received_at")
Cursor = tuple[datetime, int]
_UNHANDLED = (events.c.state == "done") & (
    (events.c.outcome == states.UNHANDLED)
    | events.c.history.endswith('"No handler matches this event."}\n')  # all that earlier releases stored of it
)


class Shown(NamedTuple):
    key: str
    type: str
    id: str
    data: dict[str, Any]
    has_file: bool


@dataclass(frozen=True)
class Filter:
    provider: str | None = None
    source: str | None = None
    type: str | None = None  # may hold * wildcards
    state: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    find: str | None = None  # our id, the provider's id for the event, or a resource's id
    resource: str | None = None  # type:id
    ids: Sequence[int] = ()
    unhandled: bool = False  # done, with no handler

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
        if self.resource:
            found.append(events.c.id.in_(sa.bindparam(None, _ids_naming(self.resource), literal_execute=True)))
        if self.unhandled:
            found.append(_UNHANDLED)
        if self.ids:
            found.append(events.c.id.in_(self.ids))
        return found


def known_sources() -> set[tuple[str, str]]:
    """Those that are set up, and those that were and still have events."""
    return {*settings().sources, *((key.provider, key.source) for key, n in counts.read("events").items() if n)}


def page(filter: Filter, limit: int, before: Cursor | None = None) -> Sequence[Row]:
    """Newest first. Pass the last row's time and id for the next page."""
    query = sa.select(*events.c[SUMMARY], events.c.subject, events.c.test, _UNHANDLED.label("unhandled")).where(
        *filter.conditions()
    )
    if before:
        query = query.where(events.c.received_at <= before[0])
        query = query.where((events.c.received_at < before[0]) | (events.c.id < before[1]))
    with engine().connect() as connection:
        return connection.execute(query.order_by(events.c.received_at.desc(), events.c.id.desc()).limit(limit)).all()


def pages(filter: Filter, size: int = 500) -> Iterator[Sequence[Row]]:
    before = None
    while rows := page(filter, size, before):
        yield rows
        before = rows[-1].received_at, rows[-1].id


def count(filter: Filter) -> int:
    query = sa.select(sa.func.count()).select_from(events).where(*filter.conditions())
    with engine().connect() as connection:
        return connection.scalar(query) or 0


def latest(source: Source) -> Row | None:
    return next(iter(page(Filter(source.provider, source.name), 1)), None)


def has_key(source: Source, key: str) -> bool:
    query = sa.select(events.c.id).where(events.c.digest == digest(source.provider, source.name, key))
    with engine().connect() as connection:
        return connection.scalar(query) is not None


def came_with_header(source: Source, type: str, since: datetime, value: str) -> bool:
    """Whether an event of this type, received since then, had a kept header with this value."""
    which = Filter(source.provider, source.name, type, since=since).conditions()
    query = sa.select(events.c.id).where(*which, events.c.origin.contains(json.dumps(value), autoescape=True))
    with engine().connect() as connection:
        return connection.scalar(query.limit(1)) is not None


def oldest_pending() -> datetime | None:
    query = sa.select(events.c.received_at).where(events.c.state == "pending").order_by(events.c.received_at)
    with engine().connect() as connection:
        return connection.scalar(query.limit(1))


def get(id: int) -> Row | None:
    with engine().connect() as connection:
        return connection.execute(sa.select(events).where(events.c.id == id, events.c.state != DISCARDED)).first()


def detail(id: int) -> dict[str, Any] | None:
    """Everything about one event."""
    if not (row := get(id)):
        return None
    with engine().connect() as connection:
        copies = resources.of_event(connection, id)
    shown = {copy.key: Shown(copy.key, copy.type, copy.id, copy.data, copy.has_file) for copy in copies}
    if row.history and (row.test or any(copy.serves_up_to is None for copy in copies)):
        for name, data in naming.of_event(row).kept.items():  # from its own body, whatever later ones have said
            if name.key in shown or row.test:
                shown[name.key] = Shown(name.key, name.type, name.id, data, False)
    return {
        **row._asdict(),
        **json.loads(row.origin),
        "payload": naming.payload_of(row),
        "history": [json.loads(line) for line in row.history.splitlines()],
        "resources": list(shown.values()),
        "unhandled": bool(count(Filter(ids=[id], unhandled=True))),
        "wait": waits.of_event(row) if row.state == "pending" else None,
    }


def matched_as(filter: Filter, summary: Row) -> str:
    """What in the event a search found, for whoever is about to act on it."""
    text, row = filter.find or (filter.resource or "").partition(":")[2], get(summary.id)
    if not (text and row):
        return ""
    found = sorted(f"{name.type} {name.id}" for name in naming.of_event(row).all() if name.id == text)
    own = {"its id": str(row.id), "its key": row.key} if filter.find else {}
    return ", ".join([*(what for what, value in own.items() if value == text), *found]) or "its subject or key"


def _ids_matching(text: str) -> sa.CompoundSelect[Any]:
    ours = [int(text)] if text.isascii() and text.isdigit() and len(text) < 19 else []
    digests = [digest(provider, name, text) for provider, name in known_sources()]
    found = events.alias()
    return sa.union(
        sa.select(found.c.id).where(found.c.id.in_(ours)),
        sa.select(found.c.id).where(found.c.digest.in_(digests)),
        sa.select(found.c.id).where(found.c.other_digest.in_(digests)),
        sa.select(found.c.id).where(found.c.subject == short(text), found.c.due_at.is_not(None)),
        sa.select(found.c.id).where(found.c.subject == short(text), found.c.lease_until.is_not(None)),
        sa.select(event_resources.c.event_id).where(event_resources.c.resource_id == short(text)),
    )


def _ids_naming(resource: str) -> list[int]:
    """A fetch records which resources an event names. Where none has finished, the body is read."""
    type, _, id = resource.partition(":")
    names = {resources.Name(provider, source, type, id) for provider, source in known_sources()}
    links = sa.select(event_resources.c.event_id).where(event_resources.c.resource_id == short(id))
    fields = sa.select(*events.c["id", "provider", "source", "type", "body"])
    with engine().connect() as connection:
        found = set(connection.scalars(links.where(event_resources.c.resource_key.in_([name.key for name in names]))))
        unfetched = (
            events.c.state.in_(["pending", "failed"]),
            events.c.id.in_(links.where(event_resources.c.resource_key == "")),
        )
        for which in unfetched:
            rows = connection.execute(fields.where(which).execution_options(yield_per=100))
            found.update(row.id for row in rows if row.id not in found and names & naming.of_event(row).all())
    return sorted(found)
