"""Who is working on which event, and how each attempt ends.

One conditional update takes an event, under a token and a lease. Every later write names
that token, so a worker whose claim was taken away can no longer commit.
"""

import json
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
from app.lib.text import clip, digest
from app.models import Row, db, events
from app.store import counts
from app.store.database import on_postgresql, process_name, single_statement
from app.worker import claim_sql

Claimed = Row
held: dict[int, str] = {}  # the claims that this process is working on: event id to token


@dataclass
class Ending:
    """How one attempt went."""

    outcome: str = "done"  # or "superseded", or "error"
    error: str | None = None
    detail: str | None = None
    logged_error: str | None = None  # where the full text might quote a payload
    calls: list[dict[str, Any]] = field(default_factory=list)
    ms: int = 0

    @classmethod
    def superseded(cls) -> "Ending":
        return cls("superseded", detail="A higher revision had been handled, so no handler ran.")


def take(step: str, source: Source, limit: int) -> Sequence[Claimed]:
    """Claim the source's longest-waiting events. The caller must `drop` each."""
    values = {"step": step, "provider": source.provider, "source": source.name, "limit": limit, "now": times.now()}
    values |= {"token": f"{process_name()}:{uuid.uuid4().hex[:12]}", "until": _lease_end()}
    try:
        with db.engine.begin() as connection:
            if on_postgresql():
                connection.execute(claim_sql.PREPARE_POSTGRESQL)
            claimed = connection.execute(claim_sql.claim(step, on_postgresql()), values).all()
    except sa.exc.IntegrityError:  # another worker began handling the same subject this instant
        return []
    held.update({event.id: event.claim for event in claimed})
    return sorted(claimed, key=lambda event: event.id)


def drop(event: Claimed) -> None:
    """Stop renewing. If the claim was not settled, it lapses and the sweep recovers the event."""
    if held.get(event.id) == event.claim:
        del held[event.id]


def renew() -> None:
    if mine := held.copy():
        ours = sa.select(events.c.id).where(events.c.id.in_(mine), events.c.claim.in_(set(mine.values())))
        ours = ours.with_for_update(skip_locked=True, key_share=True)
        with db.engine.begin() as connection:
            connection.execute(sa.update(events).where(events.c.id.in_(ours)).values(lease_until=_lease_end()))


def body_of(event: Claimed) -> bytes:
    """Large bodies are left out of a claim, so that a batch of them is not all in memory at once."""
    if event.body is not None:
        return bytes(event.body)
    with db.engine.connect() as connection:
        return bytes(connection.execute(sa.select(events.c.body).where(events.c.id == event.id)).scalar_one())


def superseded(claimed: Sequence[Claimed]) -> set[int]:
    """Those whose subject has had a higher revision handled."""
    if not (ids := [event.id for event in claimed if event.revision is not None]):
        return set()
    with single_statement() as connection:
        return set(connection.scalars(claim_sql.SUPERSEDED, {"ids": ids}))


def release(connection: sa.Connection, changes: list[tuple[Claimed, dict[str, object]]]) -> None:
    """Put events back in line with no attempt counted: in their old place, unless a change says otherwise."""
    if changes:
        rows = [{**_whose(event), "due_at": event.fresh_after, **change} for event, change in changes]
        connection.execute(_RELEASE, rows)


def settle(connection: sa.Connection, event: Claimed, ending: Ending) -> str:
    """End the attempt. Returns done, superseded, retry or failed; or "lapsed", and then do not commit."""
    number, schedule = event.attempts + 1, settings().retry_schedule
    error = ending.error and clip(settings().redact(ending.error), 1000)
    outcome = ending.outcome if ending.outcome != "error" else "retry" if number <= len(schedule) else "failed"
    if outcome == "retry":
        # Events about one subject get the same jitter, so that they keep their order and share a call.
        delay = schedule[number - 1] * random.Random(digest(f"{event.subject or event.id} {number}")).uniform(1, 1.2)
        after: dict[str, object] = {"due_at": times.now() + timedelta(seconds=delay)}
    else:
        after = {"state": outcome, "step": None}
    record = {"number": number, "step": event.step, "outcome": outcome, "ended_at": times.iso(times.now())}
    record |= {"ms": ending.ms, "calls": [*(event.calls or []), *ending.calls], "error": error}
    record["detail"] = ending.detail and settings().redact(ending.detail)[-10_000:]
    after |= {"attempts": number, "error": error, "calls": None, "line": json.dumps(record) + "\n"}
    if not connection.execute(_SETTLE, {**_whose(event), **after}).rowcount:
        return "lapsed"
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
    with single_statement() as connection:
        return connection.scalar(sa.select(events.c.due_at).where(line, waiting).order_by(events.c.due_at).limit(1))


def set_alarm(step: str, source: Source, after: datetime) -> None:
    """Have a job queued when the next waiting event comes due."""
    if due := next_due(step, source, after):
        queue.enqueue_at(step, source, due)


def _lease_end() -> datetime:
    return times.now() + timedelta(seconds=settings().lease_seconds)


def _whose(event: Claimed) -> dict[str, object]:
    return {"event_id": event.id, "token": event.claim}


_RELEASE = (
    sa.update(events)
    .where(events.c.id == sa.bindparam("event_id"), events.c.claim == sa.bindparam("token"))
    .values(claim=sa.null(), lease_until=sa.null())
)
_SETTLE = _RELEASE.values(history=events.c.history + sa.bindparam("line"))
