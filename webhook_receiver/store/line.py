"""Which waiting events may run. This only reads; states.py makes the changes.

A source's waiting events stand in three lines, named by their `step`:

    READY       can run once it is due
    THROTTLED   needs a call, and its source may not call the API yet
    BLOCKED     waits for another event about the same subject

The events about one subject also form a line, across those three. In every line the order is by `due_at`, then id.
"""

from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from webhook_receiver.config import JOBS, Source
from webhook_receiver.context import once_per_app
from webhook_receiver.lib import times
from webhook_receiver.provider import provider_of, providers
from webhook_receiver.tables import IS_BLOCKED, Row, tables

READY = "fetch"  # The stored value is the one that earlier releases write.
THROTTLED = "throttled"
BLOCKED = "blocked"
MAX_EVENTS = 40  # in one RQ job
EARLY_SECONDS = 1  # An event is queued this much before its provider's `fetch_delay` ends, and its RQ job waits.


def is_due(source: Source) -> sa.ColumnElement[bool]:
    """Return the condition that an event is this source's, is waiting, and may be queued now."""
    events = tables().events
    now = times.now()
    fetch_delay = 0 if source is JOBS else provider_of(source).fetch_delay
    soon = now + timedelta(seconds=min(fetch_delay, EARLY_SECONDS))
    return sa.and_(
        events.c.provider == source.provider,
        events.c.source == source.name,
        events.c.due_at <= soon,
        events.c.paused_since.is_(None) | (events.c.due_at <= now),  # A pause is never cut short.
    )


@once_per_app
def head_of_subject() -> sa.ColumnElement[int]:
    """Return a column that gives, for each event, the id of the one that goes first for its subject.

    That is a claimed event if there is one, or else a paused one, or else the oldest in line.
    An event with no subject is its own head.
    """
    events = tables().events
    other = events.alias("other")

    def first_by(time: sa.ColumnElement[Any]) -> sa.ScalarSelect[int]:
        return (
            sa.select(other.c.id)
            .where(other.c.subject == events.c.subject, time.is_not(None))
            .where(other.c.provider == events.c.provider, other.c.source == events.c.source)
            .order_by(time, other.c.id)
            .limit(1)
            .correlate(events)
            .scalar_subquery()
        )

    claimed = first_by(other.c.lease_until)
    paused = first_by(other.c.paused_since)
    oldest = first_by(other.c.due_at)
    return sa.func.coalesce(claimed, paused, oldest, events.c.id)


def first_due(connection: sa.Connection, source: Source, step: str, limit: int) -> list[Row]:
    """Return the first events that are due in one of a source's lines, each with the size of its body."""
    events = tables().events
    query = (
        sa.select(events.c.id, events.c.due_at, events.c.outcome, sa.func.length(events.c.body).label("size"))
        .where(events.c.step == step, is_due(source))
        .order_by(events.c.due_at, events.c.id)
        .limit(limit)
    )
    return list(connection.execute(query))


def first_about(connection: sa.Connection, event: Row, limit: int) -> list[int]:
    """Return the ids of the first events in the line about this event's subject, whether or not they are due."""
    events = tables().events
    query = (
        sa.select(events.c.id)
        .where(events.c.subject == event.subject, events.c.due_at.is_not(None))
        .where(events.c.provider == event.provider, events.c.source == event.source)
        .order_by(events.c.due_at, events.c.id)
        .limit(limit)
    )
    return list(connection.scalars(query))


def blocked_after(connection: sa.Connection, id: int, limit: int) -> list[int]:
    """Return the ids of the next blocked events after this one, from all sources."""
    events = tables().events
    query = sa.select(events.c.id).where(sa.text(IS_BLOCKED), events.c.id > id).order_by(events.c.id).limit(limit)
    return list(connection.scalars(query))


def sources_due_by(connection: sa.Connection, time: datetime) -> set[tuple[str, str]]:
    """Return the provider and name of each source that has a ready or throttled event which was due by this time."""
    return {(provider, name) for provider, name in connection.execute(_sources_due_by(), {"time": time})}


@once_per_app
def _sources_due_by() -> sa.Select[str, str]:
    """The query of `sources_due_by`, which is built once because the sweep runs it five times a second.

    SELECT DISTINCT would read every waiting event. This hops through the index events_due from one source's name
    to the next, so it costs a step for each source that has events waiting, however many they are:

        for each line of each provider:
            source = ""
            while source := the next name after it in that line:
                keep the source if its first event is due
    """
    events = tables().events
    # The walk has a start for each line of each provider, at a name that sorts before all others.
    starts = [
        sa.select(
            sa.cast(step, sa.Text).label("step"),
            sa.cast(provider, sa.Text).label("provider"),
            sa.cast("", sa.Text).label("source"),
        )
        for step in (READY, THROTTLED)
        for provider in {*providers(), JOBS.provider}
    ]
    walk = sa.select(sa.union_all(*starts).subquery()).cte("walk", recursive=True)
    in_this_line = (events.c.step == walk.c.step) & (events.c.provider == walk.c.provider)
    next_source = (
        sa.select(events.c.source)
        .where(in_this_line, events.c.source > walk.c.source, events.c.due_at.is_not(None))
        .order_by(events.c.source)
        .limit(1)
        .correlate(walk)
        .scalar_subquery()
    )
    whole_walk = walk.union_all(sa.select(walk.c.step, walk.c.provider, next_source).where(walk.c.source.is_not(None)))
    first_due_at = (
        sa.select(events.c.due_at)
        .where(events.c.step == whole_walk.c.step, events.c.provider == whole_walk.c.provider)
        .where(events.c.source == whole_walk.c.source, events.c.due_at.is_not(None))
        .order_by(events.c.due_at)
        .limit(1)
        .scalar_subquery()
    )
    return sa.select(whole_walk.c.provider, whole_walk.c.source).where(first_due_at <= sa.bindparam("time"))
