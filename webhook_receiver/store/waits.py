"""What a pending event is waiting for, and how long a source will take to catch up. All times are estimates."""

import time
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import sqlalchemy as sa

from webhook_receiver.config import JOBS, Source
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.store import counts, line, rates
from webhook_receiver.store.database import engine
from webhook_receiver.store.line import BLOCKED, READY, THROTTLED
from webhook_receiver.tables import Row, tables


class Wait(NamedTuple):
    """What an event is waiting for, in words that follow "Waiting for", and until about when."""

    what: str
    until: datetime | None = None


def of_event(event: Row) -> Wait:
    """Say what a pending event is waiting for."""
    source = settings().sources_and_jobs.get((event.provider, event.source))
    if not source:
        return Wait("its source to be set up again")
    if event.claim:
        return Wait("the worker that is fetching or handling it")
    if event.due_at > times.now():
        return Wait(_why_not_due(event), event.due_at)

    ahead = _event_ahead_of(event)
    if ahead:
        until = of_event(ahead).until if ahead.state == "pending" else None
        return Wait(f"an earlier event about the same resource, #{ahead.id}", until)

    seconds = _seconds_to_reach(source, event)
    until = None if seconds is None else times.now() + timedelta(seconds=seconds)
    if event.step == THROTTLED:
        paused = rates.current_pause(source)
        if paused and paused.reason != rates.over_budget(source):
            return Wait(f"a pause to end: {paused.reason}", until)
        if source.api_rate:
            return Wait(f"the API budget, {source.prefix}API_RATE", until)
    return Wait("a free worker", until)


def to_catch_up(source: Source) -> str | None:
    """Return a sentence that says when the source will have caught up, if it is behind."""
    seconds = _seconds_to_reach(source, None)
    if not seconds or seconds < 5:
        return None
    return f"It will catch up in about {times.span(seconds)}."


def pace(source: Source) -> float:
    """Return how many of the source's events were done a second, over this minute and the last."""
    recent = counts.read("events", since_minute=counts.this_minute() - 1, source=source)
    done_by_minute = {count.minute: number for count, number in recent.items() if count.label == "done"}
    if not done_by_minute:
        return 0
    seconds = time.time() - min(done_by_minute) * 60
    return sum(done_by_minute.values()) / max(seconds, 1)


def _why_not_due(event: Row) -> str:
    if event.pause_reason:
        return f"a pause to end: {event.pause_reason}"
    if event.attempts:
        return "a retry"
    if (event.provider, event.source) == JOBS.key:
        return "the delay that it was enqueued with"
    return "its provider's delay before a fetch"


def _seconds_to_reach(source: Source, event: Row | None) -> float | None:
    """Estimate the wait for this event's turn, or with no event, for the end of the source's line.

    It is the longer of what the API's budget allows, at one call for each subject, and what the recent pace does.
    """
    throttled = _count_due(source, [THROTTLED], event)
    # While the API is the limit, blocked events are most likely waiting for it too, and so are not counted here.
    others = _count_due(source, [READY] if throttled else [READY, BLOCKED], event)
    estimates = []
    if throttled and (not event or event.step == THROTTLED):
        paused = rates.current_pause(source)
        this_pause = paused.seconds if paused else 0
        later_minutes = (throttled - 1) // source.api_rate if source.api_rate else 0
        estimates.append(this_pause + later_minutes * 60)
    rate = pace(source) if others else 0
    if rate:
        estimates.append(others / rate)
    return max(estimates, default=None)


def _count_due(source: Source, steps: Sequence[str], up_to: Row | None) -> int:
    events = tables().events
    query = (
        sa.select(sa.func.count())
        .where(events.c.provider == source.provider, events.c.source == source.name)
        .where(events.c.step.in_(steps), events.c.due_at <= times.now())
    )
    if up_to:
        query = query.where(sa.tuple_(events.c.due_at, events.c.id) <= (up_to.due_at, up_to.id))
    with engine().connect() as connection:
        return connection.scalar(query) or 0


def _event_ahead_of(event: Row) -> Row | None:
    events = tables().events
    with engine().connect() as connection:
        head = connection.scalar(sa.select(line.head_of_subject()).where(events.c.id == event.id))
        if head == event.id:
            return None
        return connection.execute(sa.select(events).where(events.c.id == head)).first()
