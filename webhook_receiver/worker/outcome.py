"""How an attempt ends: done, superseded, retried or failed. Or how it pauses, with no attempt counted."""

import json
import logging
import random
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Literal

import sqlalchemy as sa

from webhook_receiver.context import settings
from webhook_receiver.fetching.api import ApiError
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.jobs import Job
from webhook_receiver.lib import logs, times
from webhook_receiver.lib.text import clip, digest
from webhook_receiver.store import jobs, states
from webhook_receiver.store.rates import Paused
from webhook_receiver.tables import Row
from webhook_receiver.values import Json

LEAST_PATIENCE = 90  # Seconds of pauses that any event gets. It is more than one window of a limit for each minute.
BACK_OFF_AFTER = 60  # Seconds of pauses, after which each further one is longer.
MAX_PAUSE = 86400
MARGIN = 1  # Seconds that a worker may take to get to an event that has come due.
Step = Literal["fetch", "handle", "job"]


@dataclass
class Outcome:
    """The end of one attempt, ready to be recorded and logged."""

    # `record` changes the name to "lapsed" if the event proves to be no longer ours.
    name: Literal["done", "superseded", "retry", "failed", "paused", "lapsed"] = "done"
    step: Step = "handle"
    error: str | None = None  # one line, or the reason for a pause
    detail: str | None = None  # a traceback, or which handlers ran
    cause: str | None = None  # UNHANDLED, DENIED or INTERRUPTED from states.py, which is stored for later
    exception: BaseException | None = None  # It comes from someone else's code, so its message may quote a payload.
    until: datetime | None = None  # when a retry is due, or a pause that is not the whole source's ends
    jobs: Sequence[Job] = ()  # what the handlers enqueued

    @classmethod
    def of(cls, error: BaseException, step: Step, event: Row) -> "Outcome":
        """Decide what an exception from a fetch, a handler or a job means for its event."""
        if isinstance(error, Paused):
            return cls._paused(error, step, event)
        is_denied = isinstance(error, ApiError) and error.status in (401, 403)
        cause = states.DENIED if is_denied else None
        if isinstance(error, ApiError) and step == "fetch":
            return cls.failure(event, str(error), step, cause)
        failure = cls.failure(event, "".join(traceback.format_exception_only(error)).strip(), step, cause)
        failure.detail = _traceback_from_their_code(error)
        failure.exception = error
        return failure

    @classmethod
    def failure(cls, event: Row, error: str, step: Step, cause: str | None) -> "Outcome":
        """Retry the event by RETRY_SCHEDULE, or fail it if this was its last attempt."""
        schedule = settings().retry_schedule
        if event.attempts >= len(schedule):
            return cls("failed", step, error, cause=cause)
        # Events about one subject get the same jitter, so that those which fail together retry in order.
        seed = digest(f"{event.subject or event.id} {event.attempts + 1}")
        jitter = random.Random(seed).uniform(1, 1.2)
        return cls("retry", step, error, cause=cause, until=_after(schedule[event.attempts] * jitter))

    @classmethod
    def _paused(cls, paused: Paused, step: Step, event: Row) -> "Outcome":
        """Pause the event. One that is told to wait again and again fails, after as long as its retries would take."""
        patience = max(sum(settings().retry_schedule), LEAST_PATIENCE)
        seconds = min(max(paused.seconds, 1), MAX_PAUSE)
        waited = (times.now() - event.paused_since).total_seconds() if event.paused_since else 0
        time_left = patience - waited - MARGIN
        if event.paused_since and seconds > time_left:  # An event never fails at its first pause, however long.
            return cls("failed", step, f"{paused.reason}, again and again for {times.span(waited)}.")
        if waited > BACK_OFF_AFTER:
            # Wait longer each time. If only this event's URL gets the 429, frequent tries would keep pausing the
            # whole source. The last wait ends in time for one more try.
            longer = min(waited / 2, time_left - MARGIN)
            return cls("paused", step, paused.reason, until=_after(max(seconds, longer)))
        if step == "fetch" and paused.source:  # The event goes on when its source does.
            return cls("paused", step, paused.reason)
        return cls("paused", step, paused.reason, until=_after(seconds))

    def record(self, connection: sa.Connection, fetched: Fetched) -> bool:
        """Write the outcome to the event, and store its jobs. False means that the claim has lapsed: do not commit."""
        event = fetched.event
        error = clip(settings().redact(self.error), 1000) if self.error else None
        if self.name == "paused":
            is_ours = states.pause(connection, event, fetched.calls, error or "", self.until)
        else:
            state = "pending" if self.name == "retry" else self.name
            entry = self._history_entry(fetched, error)
            if self.jobs:
                entry["jobs"] = jobs.add(connection, event, [name.key for name in fetched.positions], self.jobs)
            line = json.dumps(entry) + "\n"
            is_ours = states.end_attempt(connection, event, state, self.until, self.cause, error, line)
        if not is_ours:
            self.name = "lapsed"
        return is_ours

    def log(self, fetched: Fetched) -> None:
        """Log one line for the attempt, and hand any exception to the error tracker."""
        event = fetched.event
        redact = settings().redact
        where = {"source": f"{event.provider}/{event.source}", "event": event.id, "type": event.type}
        error = None
        if self.exception:
            error = type(self.exception).__name__
        elif self.error:
            error = redact(self.error)
        logs.log(
            {"failed": logging.ERROR, "retry": logging.WARNING}.get(self.name, logging.INFO),
            "attempt",
            **where,
            number=event.attempts + 1,
            outcome=self.name,
            error=error,
            note="no handler matches" if self.cause == states.UNHANDLED else None,
            ms=times.ms_since(fetched.started),
        )
        if self.exception:
            logs.report("attempt", self.exception, redact, **where)

    def _history_entry(self, fetched: Fetched, error: str | None) -> Json:
        redact = settings().redact
        return {
            "number": fetched.event.attempts + 1,
            "step": self.step,
            "outcome": self.name,
            "ended_at": times.iso(times.now()),
            "ms": times.ms_since(fetched.started),
            "given": {copy.name.type: "body" if copy.is_from_body else "api" for copy in fetched.copies},
            "calls": [*(fetched.event.calls or []), *fetched.calls],
            "error": error,
            "notes": [redact(note) for note in fetched.notes],
            "detail": redact(self.detail)[-10_000:] if self.detail else None,
        }


def _traceback_from_their_code(error: BaseException) -> str:
    """Format a traceback that begins at the user's own frame. If every frame is ours, it is shown whole."""
    ours = Path(__file__).parents[1]
    first = error.__traceback__
    while first and Path(first.tb_frame.f_code.co_filename).is_relative_to(ours):
        first = first.tb_next
    return "".join(traceback.format_exception(type(error), error, first or error.__traceback__))


def _after(seconds: float) -> datetime:
    return times.now() + timedelta(seconds=seconds)
