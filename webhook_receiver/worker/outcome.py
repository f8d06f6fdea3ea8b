"""How an attempt ends: done, superseded, retried, failed, or paused with no attempt counted."""

import json
import logging
import random
import traceback
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import sqlalchemy as sa

from webhook_receiver.api import ApiError
from webhook_receiver.config import settings
from webhook_receiver.lib import logs, times
from webhook_receiver.lib.text import clip, digest
from webhook_receiver.rates import Paused
from webhook_receiver.store import counts
from webhook_receiver.tables import Row, events

# A replay in mid-attempt sets due_at, and so keeps that attempt from committing.
_UNCLAIM = (
    sa.update(events)
    .where(events.c.id == sa.bindparam("event_id"), events.c.claim == sa.bindparam("token"), events.c.due_at.is_(None))
    .values(claim=sa.null(), lease_until=sa.null())
)
_SETTLE = _UNCLAIM.values(history=events.c.history + sa.bindparam("line"))
_LEVELS = {"failed": logging.ERROR, "retry": logging.WARNING}


@dataclass
class Ending:
    outcome: str = "done"  # or "superseded", "error", "failed" or "paused"
    step: str = "handle"  # or "fetch"
    error: str | None = None
    detail: str | None = None
    exception: BaseException | None = None  # from someone's code, so its message may quote a payload
    wait: Paused | None = None
    calls: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ms: int = 0

    @classmethod
    def of(cls, error: BaseException, step: str, event: Row) -> "Ending":
        if isinstance(error, Paused):
            return cls._waiting(error, step, event)
        if isinstance(error, ApiError) and step == "fetch":
            return cls("error", step, str(error))
        message = "".join(traceback.format_exception_only(error)).strip()
        return cls("error", step, message, "".join(traceback.format_exception(error)), error)

    @classmethod
    def _waiting(cls, paused: Paused, step: str, event: Row) -> "Ending":
        """An event that is told to wait again and again gets as long as its retries would have had."""
        patience = max(sum(settings().retry_schedule), 60)
        waited = (times.now() - event.paused_since).total_seconds() if event.paused_since else None
        if waited is not None and waited + max(paused.seconds, 1) + 1 > patience:
            return cls("failed", step, f"{paused.reason}, again and again for {times.span(waited)}.")
        if waited and waited > 60:  # it may be this URL alone, and each try pauses the whole source
            paused = Paused(max(paused.seconds, min(waited / 2, patience - waited - 2)), paused.reason)
        return cls("paused", step, paused.reason, wait=paused)


def settle(connection: sa.Connection, event: Row, ending: Ending) -> str:
    """Returns done, superseded, retry, failed or paused; or "lapsed", and then do not commit."""
    number, schedule = event.attempts + 1, settings().retry_schedule
    error = ending.error and clip(settings().redact(ending.error), 1000)
    calls = [*(event.calls or []), *ending.calls]
    whose: dict[str, object] = {"event_id": event.id, "token": event.claim, "held": False}
    if paused := ending.wait:
        # If its whole source must wait, it keeps its place in line. Otherwise it goes to the back, like a retry.
        held = ending.step == "fetch" and paused.source is not None
        due_at = event.fresh_after if held else times.now() + timedelta(seconds=min(max(paused.seconds, 1), 86400))
        wait = {"due_at": due_at, "held": held, "pause_reason": error, "calls": calls[-50:]}
        wait["paused_since"] = event.paused_since or times.now()
        return "paused" if connection.execute(_UNCLAIM, whose | wait).rowcount else "lapsed"

    outcome = ending.outcome if ending.outcome != "error" else "retry" if number <= len(schedule) else "failed"
    if outcome == "retry":
        # Events about one subject get the same jitter, so that they keep their order and share a call.
        delay = schedule[number - 1] * random.Random(digest(f"{event.subject or event.id} {number}")).uniform(1, 1.2)
        after: dict[str, object] = {"due_at": times.now() + timedelta(seconds=delay)}
    else:
        after = {"state": outcome, "step": None}
    record = {"number": number, "step": ending.step, "outcome": outcome, "ended_at": times.iso(times.now())}
    record |= {"ms": ending.ms, "calls": calls, "error": error, "notes": list(map(settings().redact, ending.notes))}
    record["detail"] = ending.detail and settings().redact(ending.detail)[-10_000:]
    after |= {"attempts": number, "error": error, "line": json.dumps(record) + "\n"}
    after |= dict.fromkeys(("calls", "paused_since", "pause_reason"))
    if not connection.execute(_SETTLE, whose | after).rowcount:
        return "lapsed"
    if outcome != "retry":
        counts.finish(connection, event.provider, event.source, outcome)
    return outcome


def log(event: Row, outcome: str, ending: Ending) -> None:
    where = {"source": f"{event.provider}/{event.source}", "event": event.id, "type": event.type}
    error = type(ending.exception).__name__ if ending.exception else ending.error and settings().redact(ending.error)
    level = _LEVELS.get(outcome, logging.INFO)
    logs.log(level, "attempt", **where, number=event.attempts + 1, outcome=outcome, error=error, ms=ending.ms)
    if ending.exception:
        logs.report("attempt", ending.exception, settings().redact, **where)
