"""What a pending event is waiting for, and how long a source will take to catch up. All times are estimates."""

import time
from datetime import datetime, timedelta
from typing import NamedTuple

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.store import counts, rates
from webhook_receiver.store.database import engine
from webhook_receiver.store.line import BLOCKED, HEAD, READY, THROTTLED
from webhook_receiver.tables import Row, events


class Wait(NamedTuple):
    what: str
    until: datetime | None = None


def of_event(event: Row) -> Wait:
    if not (source := settings().sources.get((event.provider, event.source))):
        return Wait("its source to be set up again")
    if event.claim:
        return Wait("the worker that is fetching or handling it")
    if event.due_at > times.now():
        delay = "a retry" if event.attempts else "its provider's delay before a fetch"
        return Wait(f"a pause to end: {event.pause_reason}" if event.pause_reason else delay, event.due_at)
    if ahead := _head_of_its_subject(event):
        until = of_event(ahead).until if ahead.state == "pending" else None
        return Wait(f"an earlier event about the same resource, #{ahead.id}", until)
    seconds = _seconds_for(source, up_to=event)
    until = None if seconds is None else times.now() + timedelta(seconds=seconds)
    if event.step != THROTTLED:
        return Wait("a free worker", until)
    paused = rates.current_pause(source)
    if paused and paused.reason != rates.over_budget(source):
        return Wait(f"a pause to end: {paused.reason}", until)
    return Wait(f"the API budget, {source.prefix}API_RATE" if source.api_rate else "a free worker", until)


def to_catch_up(source: Source) -> str | None:
    """A sentence, if the source is behind."""
    if not (seconds := _seconds_for(source)) or seconds < 5:
        return None
    return f"It will catch up in about {times.span(seconds)}."


def _seconds_for(source: Source, up_to: Row | None = None) -> float | None:
    """The longer of what the API's budget allows, at one call for each subject, and what the recent pace does."""
    line = [events.c.provider == source.provider, events.c.source == source.name, events.c.due_at <= times.now()]
    if up_to:
        line.append(sa.tuple_(events.c.due_at, events.c.id) <= (up_to.due_at, up_to.id))
    count = sa.select(sa.func.count()).where(*line)
    with engine().connect() as connection:
        calls = connection.scalar(count.where(events.c.step == THROTTLED)) or 0
        # While the API is the limit, what is blocked is most likely waiting for it too.
        free = connection.scalar(count.where(events.c.step.in_([READY] if calls else [READY, BLOCKED]))) or 0
    estimates = []
    if calls and (not up_to or up_to.step == THROTTLED):
        paused = rates.current_pause(source)
        minutes = (calls - 1) // source.api_rate if source.api_rate else 0
        estimates.append((paused.seconds if paused else 0) + minutes * 60)
    if free and (rate := pace(source)):
        estimates.append(free / rate)
    return max(estimates, default=None)


def pace(source: Source) -> float:
    """Events finished a second, over this minute and the last."""
    minute = int(time.time() // 60)
    finished = {
        key.minute: n
        for key, n in counts.read("events", since_minute=minute - 1).items()
        if (key.provider, key.source, key.label) == (source.provider, source.name, "done")
    }
    return sum(finished.values()) / max(time.time() - min(finished) * 60, 1) if finished else 0


def _head_of_its_subject(event: Row) -> Row | None:
    with engine().connect() as connection:
        head = connection.scalar(sa.select(HEAD).where(events.c.id == event.id))
        return None if head == event.id else connection.execute(sa.select(events).filter_by(id=head)).first()
