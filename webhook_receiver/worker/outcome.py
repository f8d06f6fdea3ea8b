"""How an attempt ends: done, superseded, retried or failed. Or how it pauses, with no attempt counted."""

import json
import logging
import random
import traceback
from dataclasses import dataclass
from datetime import datetime, timedelta

import sqlalchemy as sa

from webhook_receiver.context import settings
from webhook_receiver.fetching.api import ApiError
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.lib import logs, times
from webhook_receiver.lib.text import clip, digest
from webhook_receiver.store import states
from webhook_receiver.store.rates import Paused
from webhook_receiver.tables import Row

LEAST_PATIENCE = 90  # seconds of pauses; more than one window of a limit for each minute
_LEVELS = {"failed": logging.ERROR, "retry": logging.WARNING}


@dataclass
class Outcome:
    name: str = "done"  # or superseded, retry, failed, paused; and lapsed, if the event proves no longer ours
    step: str = "handle"  # or "fetch"
    error: str | None = None
    detail: str | None = None
    cause: str | None = None  # one of those in states.py
    exception: BaseException | None = None  # from someone's code, so its message may quote a payload
    until: datetime | None = None  # of a retry, or of a pause that is not the whole source's

    @classmethod
    def of(cls, error: BaseException, step: str, event: Row) -> "Outcome":
        if isinstance(error, Paused):
            return cls._paused(error, step, event)
        cause = states.DENIED if isinstance(error, ApiError) and error.status in (401, 403) else None
        if isinstance(error, ApiError) and step == "fetch":
            return cls.failure(event, str(error), step, cause)
        failure = cls.failure(event, "".join(traceback.format_exception_only(error)).strip(), step, cause)
        failure.detail, failure.exception = "".join(traceback.format_exception(error)), error
        return failure

    @classmethod
    def failure(cls, event: Row, error: str, step: str, cause: str | None) -> "Outcome":
        if event.attempts >= len(schedule := settings().retry_schedule):
            return cls("failed", step, error, cause=cause)
        # Events about one subject get the same jitter, so that they keep their order and share a call.
        jitter = random.Random(digest(f"{event.subject or event.id} {event.attempts + 1}")).uniform(1, 1.2)
        return cls("retry", step, error, cause=cause, until=_after(schedule[event.attempts] * jitter))

    @classmethod
    def _paused(cls, paused: Paused, step: str, event: Row) -> "Outcome":
        """An event that is told to wait again and again gets as long as its retries would have had."""
        patience, seconds = max(sum(settings().retry_schedule), LEAST_PATIENCE), min(max(paused.seconds, 1), 86400)
        waited = (times.now() - event.paused_since).total_seconds() if event.paused_since else 0
        if waited and waited + seconds + 1 > patience:
            return cls("failed", step, f"{paused.reason}, again and again for {times.span(waited)}.")
        if waited > 60:  # it may be this URL alone, and each try pauses the whole source
            return cls(
                "paused", step, paused.reason, until=_after(max(seconds, min(waited / 2, patience - waited - 2)))
            )
        return cls("paused", step, paused.reason, until=None if step == "fetch" and paused.source else _after(seconds))

    def record(self, connection: sa.Connection, fetched: Fetched) -> bool:
        """False if the claim has lapsed, and then do not commit."""
        event, redact = fetched.event, settings().redact
        error = self.error and clip(redact(self.error), 1000)
        if self.name == "paused":
            ours = states.pause(connection, event, fetched.calls, error or "", self.until)
        else:
            attempt = {"number": event.attempts + 1, "step": self.step, "outcome": self.name}
            attempt |= {"ended_at": times.iso(times.now()), "ms": times.ms_since(fetched.started)}
            attempt["given"] = {copy.name.type: "body" if copy.is_from_body else "api" for copy in fetched.copies}
            attempt |= {"calls": [*(event.calls or []), *fetched.calls], "error": error}
            attempt |= {
                "notes": list(map(redact, fetched.notes)),
                "detail": self.detail and redact(self.detail)[-10_000:],
            }
            state, line = "pending" if self.name == "retry" else self.name, json.dumps(attempt) + "\n"
            ours = states.end_attempt(connection, event, state, self.until, self.cause, error, line)
        if not ours:
            self.name = "lapsed"
        return ours

    def log(self, fetched: Fetched) -> None:
        event = fetched.event
        where = {"source": f"{event.provider}/{event.source}", "event": event.id, "type": event.type}
        error = type(self.exception).__name__ if self.exception else self.error and settings().redact(self.error)
        how = {"number": event.attempts + 1, "outcome": self.name, "error": error}
        note = "no handler matches" if self.cause == states.UNHANDLED else None
        logs.log(
            _LEVELS.get(self.name, logging.INFO),
            "attempt",
            **where,
            **how,
            note=note,
            ms=times.ms_since(fetched.started),
        )
        if self.exception:
            logs.report("attempt", self.exception, settings().redact, **where)


def _after(seconds: float) -> datetime:
    return times.now() + timedelta(seconds=seconds)
