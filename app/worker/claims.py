"""Who is working on which event, and how each attempt ends.

One conditional update takes an event, under a token and a lease. Every later write names
that token, so a worker whose claim was taken away can no longer commit.
"""

import functools
import random
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from app import queue
from app.config import Source, settings
from app.lib import logs, times
from app.lib.streams import LARGE
from app.lib.text import clip
from app.models import Row, attempts, db, event_resources, events
from app.store import counts
from app.store.database import process_name

Claimed = Row
held: dict[int, str] = {}  # the claims that this process is working on: event id to token
UNCLAIMED = {"claim": None, "lease_until": None}


@dataclass
class Ending:
    """How one attempt went."""

    outcome: str = "done"  # or "superseded", or "error"
    error: str | None = None
    detail: str | None = None
    logged_error: str | None = None  # where the full text might quote a payload
    calls: list[dict[str, Any]] = field(default_factory=list)
    ms: int = 0


def take(step: str, source: Source, limit: int) -> Sequence[Claimed]:
    """Claim the source's longest-waiting events. The caller must `drop` each."""
    now = times.now()
    values = {"p": source.provider, "s": source.name, "now": now, "limit": limit}
    values |= {"token": f"{process_name()}:{uuid.uuid4().hex[:12]}", "until": _lease_end()}
    try:
        with db.engine.begin() as connection:
            claimed = connection.execute(_claim_statement(step), values).all()
    except sa.exc.IntegrityError:  # another worker began handling the same subject this instant
        return []
    held.update({event.id: event.claim for event in claimed})
    return claimed


def drop(event: Claimed) -> None:
    """Stop renewing. If the claim was not settled, it lapses and the sweep recovers the event."""
    if held.get(event.id) == event.claim:
        del held[event.id]


def renew() -> None:
    if mine := held.copy():
        ours = sa.select(events.c.id).where(events.c.id.in_(mine), events.c.claim.in_(set(mine.values())))
        ours = ours.with_for_update(skip_locked=True, key_share=True)
        with db.engine.begin() as connection:
            connection.execute(
                sa.update(events).where(events.c.id.in_(ours)).values(lease_until=_lease_end())
            )


def body_of(event: Claimed) -> bytes:
    """Large bodies are left out of a claim, so that a batch of them is not all in memory at once."""
    if event.body is not None:
        return bytes(event.body)
    with db.engine.connect() as connection:
        return bytes(connection.execute(sa.select(events.c.body).where(events.c.id == event.id)).scalar_one())


def superseded(connection: sa.Connection, claimed: Sequence[Claimed]) -> set[int]:
    """Those whose subject has had a higher revision handled."""
    ids = [event.id for event in claimed if event.revision is not None]
    return set(connection.scalars(_SUPERSEDED, {"ids": ids})) if ids else set()


def release(connection: sa.Connection, event: Claimed, **values: object) -> bool:
    """Give up the claim and change the event. False if the claim was no longer ours."""
    return bool(
        connection.execute(
            RELEASE, {"event_id": event.id, "token": event.claim, **UNCLAIMED, **values}
        ).rowcount
    )


def settle(connection: sa.Connection, event: Claimed, ending: Ending) -> str:
    """End the attempt. Returns done, superseded, retry or failed; or "lapsed", and then do not commit."""
    number, schedule = event.attempts + 1, settings().retry_schedule
    error = ending.error and clip(settings().redact(ending.error), 1000)
    outcome = (
        ending.outcome if ending.outcome != "error" else "retry" if number <= len(schedule) else "failed"
    )
    if outcome == "retry":
        delay = schedule[number - 1] * random.uniform(1, 1.2)
        after: dict[str, object] = {"due_at": times.now() + timedelta(seconds=delay)}
    else:
        after = {"state": outcome, "step": None}
    if not release(connection, event, attempts=number, error=error, calls=None, **after):
        return "lapsed"
    record = {"event_id": event.id, "number": number, "step": event.step, "outcome": outcome, "error": error}
    record |= {"ended_at": times.now(), "ms": ending.ms, "calls": [*(event.calls or []), *ending.calls]}
    record["detail"] = ending.detail and settings().redact(ending.detail)[-20_000:]
    connection.execute(_RECORD_ATTEMPT, record)
    if outcome != "retry":
        counts.add(connection, counts.moved(event.provider, event.source, "pending", outcome))
    return outcome


def log_attempt(event: Claimed, outcome: str, ending: Ending) -> None:
    error = ending.logged_error or (ending.error and settings().redact(ending.error))
    where = {"source": f"{event.provider}/{event.source}", "event": event.id, "type": event.type}
    logs.info("attempt", **where, number=event.attempts + 1, outcome=outcome, error=error, ms=ending.ms)


def next_due(step: str, source: Source, after: datetime | None = None) -> datetime | None:
    line = (events.c.step == step) & (events.c.provider == source.provider) & (events.c.source == source.name)
    waiting = events.c.due_at > after if after else events.c.due_at.is_not(None)
    with db.engine.connect() as connection:
        return connection.scalar(
            sa.select(events.c.due_at).where(line, waiting).order_by(events.c.due_at).limit(1)
        )


def set_alarm(step: str, source: Source, after: datetime) -> None:
    """Have a job queued when the next waiting event comes due."""
    if due := next_due(step, source, after):
        queue.enqueue_at(step, source, due)


def _lease_end() -> datetime:
    return times.now() + timedelta(seconds=settings().lease_seconds)


RELEASE = sa.update(events).where(
    events.c.id == sa.bindparam("event_id"), events.c.claim == sa.bindparam("token")
)
WITHOUT_BODY = [column for column in events.c if column.name not in ("body", "origin")]
_RECORD_ATTEMPT = sa.insert(attempts)
_other = events.alias("other")


def _same_subject(event: sa.FromClause) -> sa.ColumnElement[bool]:
    return sa.and_(*(_other.c[name] == event.c[name] for name in ("subject", "provider", "source")))


_SUPERSEDED = sa.select(events.c.id).where(
    events.c.id.in_(sa.bindparam("ids", expanding=True)),
    sa.select(_other.c.id)
    .join(event_resources, event_resources.c.event_id == _other.c.id)
    .where(event_resources.c.resource_id == events.c.subject, _same_subject(events))
    .where(_other.c.state == "done", _other.c.revision > events.c.revision)
    .limit(1)
    .scalar_subquery()
    .is_not(None),
)


@functools.cache
def _claim_statement(step: str) -> sa.Executable:
    event, now = events.alias("event"), sa.bindparam("now", type_=events.c.due_at.type)
    running = _other.c.lease_until.is_not(None)
    # Events about one subject take turns: that makes one API call for a burst, and no race between handlers.
    its_turn = ~sa.exists().where(_same_subject(event), running, _other.c.step == step)
    if step == "handle":  # and they go in order, except past one that is waiting to be retried
        earlier = _same_subject(event), _other.c.step.is_not(None), _other.c.id < event.c.id
        its_turn &= ~sa.exists().where(
            *earlier, running | (_other.c.attempts == 0) | (_other.c.due_at <= now)
        )
    due = (
        sa.select(event.c.id)
        .where(
            event.c.step == step, event.c.provider == sa.bindparam("p"), event.c.source == sa.bindparam("s")
        )
        .where(event.c.due_at <= now, event.c.subject.is_(None) | its_turn)
        .order_by(event.c.due_at, event.c.id)
        .limit(sa.bindparam("limit"))
        .with_for_update(skip_locked=True, of=event)
    )
    small_body = sa.case((sa.func.length(events.c.body) <= LARGE, events.c.body)).label("body")
    return (
        sa.update(events)
        .where(events.c.id == due.scalar_subquery() if step == "handle" else events.c.id.in_(due))
        .values(due_at=None, claim=sa.bindparam("token"), lease_until=sa.bindparam("until"))
        .returning(*WITHOUT_BODY, small_body)
    )
