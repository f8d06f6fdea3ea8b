"""Finding events, for the dashboard and the command line."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from webhook_receiver.config import JOBS, Source
from webhook_receiver.context import settings
from webhook_receiver.lib.text import digest, short
from webhook_receiver.store import counts, jobs, naming, resources, states, waits
from webhook_receiver.store.database import engine, prefer_indexes
from webhook_receiver.tables import DISCARDED, IS_NOT_DONE, IS_UNHANDLED, VISIBLE, Row, tables

MAX_ID = 2**63 - 1
SUMMARY = ("id", "provider", "source", "type", "key", "state", "attempts", "error", "received_at")
Cursor = tuple[datetime, int]  # An event's `received_at` and id, which are its place in a list.


class Shown(NamedTuple):
    """A resource as an event's page shows it."""

    key: str
    type: str
    id: str
    data: dict[str, Any]
    has_file: bool


@dataclass(frozen=True)
class Filter:
    """A choice of events. It takes those that meet every field that is set, and never a discarded one."""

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
    only_failed_jobs: bool = False  # Leave out every job that has not failed.

    def conditions(self) -> list[sa.ColumnElement[bool]]:
        """Return the filter as conditions on the events table."""
        events = tables().events
        found: list[Any] = [sa.text(VISIBLE)]
        if self.state:
            found.append(events.c.state == self.state)
        if self.state and self.state != "done" and (self.provider or self.source):
            found.append(sa.text(IS_NOT_DONE))  # This adds nothing, but lets SQLite use the index events_not_done.
        if self.provider and self.source:
            found += [events.c.provider == self.provider, events.c.source == self.source]
        elif self.provider or self.source:
            # Naming both columns lets one index serve a filter on either.
            known = [pair for pair in known_sources() if self.provider == pair[0] or self.source == pair[1]]
            found.append(events.c.provider.in_({provider for provider, _ in known}))
            found.append(events.c.source.in_({name for _, name in known}))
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
            # The ids are written into the SQL, since there may be more than a statement can take as parameters.
            found.append(events.c.id.in_(sa.bindparam(None, _ids_naming(self.resource), literal_execute=True)))
        if self.unhandled:
            found.append(sa.text(IS_UNHANDLED))
        if self.only_failed_jobs:
            found.append(is_event_or_failed_job())
        if self.ids:
            found.append(events.c.id.in_(self.ids))
        return found


@contextmanager
def connection_to_list(filter: Filter) -> Iterator[sa.Connection]:
    """Give a connection for reading the first few matching events in order of time.

    A filter that names its events finds few, and those are best sorted. For any other, the planner is held to an
    ordered index. With statistics from before a backlog, it would read every match and sort them.
    """
    with engine().connect() as connection:
        if not (filter.ids or filter.find or filter.resource):
            prefer_indexes(connection)
        yield connection


def known_sources() -> set[tuple[str, str]]:
    """Return the provider and name of each source that is set up, or that once was and still has events."""
    with_events = {(count.provider, count.source) for count, number in counts.read("events").items() if number}
    return {*settings().sources, *with_events}


def page(filter: Filter, limit: int, before: Cursor | None = None) -> Sequence[Row]:
    """Return the summaries of the newest events that match. For the next page, pass the last row's time and id."""
    events = tables().events
    unhandled = (events.c.outcome == states.UNHANDLED).label("unhandled")
    query = (
        sa.select(*events.c[SUMMARY], events.c.subject, events.c.test, unhandled)
        .where(*filter.conditions())
        .order_by(events.c.received_at.desc(), events.c.id.desc())
        .limit(limit)
    )
    if before:
        time, id = before
        query = query.where(events.c.received_at <= time, (events.c.received_at < time) | (events.c.id < id))
    with connection_to_list(filter) as connection:
        return connection.execute(query).all()


def pages(filter: Filter, size: int = 500) -> Iterator[Sequence[Row]]:
    """Yield every page of the events that match, newest first."""
    before = None
    while rows := page(filter, size, before):
        yield rows
        before = rows[-1].received_at, rows[-1].id


def count(filter: Filter) -> int:
    """Count the events that match."""
    query = sa.select(sa.func.count()).select_from(tables().events).where(*filter.conditions())
    with engine().connect() as connection:
        return connection.scalar(query) or 0


def latest(source: Source) -> Row | None:
    """Return the summary of the source's newest event."""
    rows = page(Filter(source.provider, source.name), 1)
    return rows[0] if rows else None


def last_received() -> dict[tuple[str, str], datetime]:
    """Return when each source's newest event was received, by provider and name, if it has any."""
    events, counted = tables().events, tables().counts
    sources = sa.select(counted.c.provider, counted.c.source).where(counted.c.name == "events").distinct().subquery()
    # "<=" holds the planner to the index events_by_source. With "=", PostgreSQL may read all of events_by_time.
    # For a source with no events this finds the source before it, which then merely appears twice.
    last_id = (
        sa.select(events.c.id)
        .where(sa.text(VISIBLE), events.c.provider == sources.c.provider, events.c.source <= sources.c.source)
        .order_by(events.c.source.desc(), events.c.received_at.desc(), events.c.id.desc())
        .limit(1)
        .correlate(sources)
        .scalar_subquery()
    )
    newest = events.alias("newest")
    query = sa.select(*newest.c["provider", "source", "received_at"]).join_from(sources, newest, newest.c.id == last_id)
    with engine().connect() as connection:
        return {(provider, name): time for provider, name, time in connection.execute(query)}


def has_key(source: Source, key: str) -> bool:
    """Whether the source has stored an event with this duplicate key."""
    events = tables().events
    query = sa.select(events.c.id).where(events.c.digest == digest(source.provider, source.name, key))
    with engine().connect() as connection:
        return connection.scalar(query) is not None


def came_with_header(source: Source, type: str, since: datetime, value: str) -> bool:
    """Whether an event of this type, received since then, had a kept header with this value."""
    events = tables().events
    query = (
        sa.select(events.c.id)
        .where(*Filter(source.provider, source.name, type, since=since).conditions())
        .where(events.c.origin.contains(json.dumps(value), autoescape=True))
        .limit(1)
    )
    with engine().connect() as connection:
        return connection.scalar(query) is not None


def totals() -> counts.Changes:
    """Return how many events each source has in each state. A job does not count until its delay has ended."""
    found = counts.read("events")
    pending_jobs = counts.Count("events", *JOBS.key, "pending")
    if found[pending_jobs]:
        found[pending_jobs] = max(found[pending_jobs] - jobs.count_delayed(), 0)
    return found


def oldest_pending() -> datetime | None:
    """Return when the backlog's oldest event was received, or its oldest job came due."""
    events = tables().events
    query = (
        sa.select(events.c.received_at)
        .where(events.c.state == "pending", _is_not_a_job())
        .order_by(events.c.received_at)
        .limit(1)
    )
    with engine().connect() as connection:
        oldest_event = connection.scalar(query)
    return min(filter(None, [oldest_event, jobs.longest_due()]), default=None)


def get(id: int) -> Row | None:
    """Return one event's whole row, unless it has been discarded."""
    events = tables().events
    with engine().connect() as connection:
        return connection.execute(sa.select(events).where(events.c.id == id, events.c.state != DISCARDED)).first()


def detail(id: int) -> dict[str, Any] | None:
    """Return everything about one event: its columns, how it was verified, its payload, attempts and resources."""
    row = get(id)
    if not row:
        return None
    return {
        **row._asdict(),
        **json.loads(row.origin),
        "payload": naming.payload_of(row),
        "history": [json.loads(line) for line in row.history.splitlines()],
        "resources": _resources_to_show(row),
        "unhandled": row.outcome == states.UNHANDLED,
        "is_job": jobs.is_job(row),
        "jobs": jobs.of_event(row),
        "wait": waits.of_event(row) if row.state == "pending" else None,
    }


def matched_as(filter: Filter, summary: Row) -> str:
    """Say what in an event a search found, for whoever is about to act on it."""
    text = filter.find or (filter.resource or "").partition(":")[2]
    row = get(summary.id)
    if not (text and row):
        return ""
    found = []
    if filter.find and text == str(row.id):
        found.append("its id")
    if filter.find and text == row.key:
        found.append("its key")
    found += sorted(f"{name.type} {name.id}" for name in naming.of_event(row).all() if name.id == text)
    return ", ".join(found) or "its subject or key"


def _resources_to_show(event: Row) -> list[Shown]:
    """Return the stored copies. One that came in a body is shown from this event's body, whatever has come since."""
    with engine().connect() as connection:
        copies = resources.of_event(connection, event.id)
    shown = {copy.key: Shown(copy.key, copy.type, copy.id, copy.data, copy.has_file) for copy in copies}
    has_copies_from_bodies = event.test or any(copy.serves_up_to is None for copy in copies)
    if event.history and has_copies_from_bodies:
        for name, data in naming.of_event(event).kept.items():
            if name.key in shown or event.test:  # A test event stores no copies.
                shown[name.key] = Shown(name.key, name.type, name.id, data, False)
    return list(shown.values())


def is_event_or_failed_job() -> sa.ColumnElement[bool]:
    """Return the condition that a row is an event, or else a job that has failed."""
    return _is_not_a_job() | (tables().events.c.state == "failed")


def _is_not_a_job() -> sa.ColumnElement[bool]:
    events = tables().events
    return (events.c.provider != JOBS.provider) | (events.c.source != JOBS.name)


def _ids_matching(text: str) -> sa.CompoundSelect[Any]:
    """Select the events that have this text as their id, a key or their subject, or as the id of a resource."""
    events, links = tables().events.alias(), tables().event_resources
    could_be_our_id = text.isascii() and text.isdigit() and len(text) < 19
    our_ids = [int(text)] if could_be_our_id else []
    digests = [digest(provider, name, text) for provider, name in known_sources()]
    return sa.union(
        sa.select(events.c.id).where(events.c.id.in_(our_ids)),
        sa.select(events.c.id).where(events.c.digest.in_(digests)),
        sa.select(events.c.id).where(events.c.other_digest.in_(digests)),
        # A waiting or claimed event may have no links yet. Each of these two conditions has an index.
        sa.select(events.c.id).where(events.c.subject == short(text), events.c.due_at.is_not(None)),
        sa.select(events.c.id).where(events.c.subject == short(text), events.c.lease_until.is_not(None)),
        sa.select(links.c.event_id).where(links.c.resource_id == short(text)),
    )


def _ids_naming(resource: str) -> list[int]:
    """Find the events that name a "type:id". A fetch records what an event names; before that, its body is read."""
    events, links = tables().events, tables().event_resources
    type, _, id = resource.partition(":")
    names = {resources.Name(provider, source, type, id) for provider, source in known_sources()}
    linked_to_id = sa.select(links.c.event_id).where(links.c.resource_id == short(id))
    linked_to_resource = linked_to_id.where(links.c.resource_key.in_([name.key for name in names]))
    is_unfinished = events.c.state.in_(["pending", "failed"])
    has_only_a_subject = events.c.id.in_(linked_to_id.where(links.c.resource_key == resources.SUBJECT_ONLY))
    bodies = sa.select(*events.c["id", "provider", "source", "type", "body"]).execution_options(yield_per=100)
    with engine().connect() as connection:
        found = set(connection.scalars(linked_to_resource))
        for condition in (is_unfinished, has_only_a_subject):
            for row in connection.execute(bodies.where(condition)):
                if row.id not in found and names & naming.of_event(row).all():
                    found.add(row.id)
    return sorted(found)
