"""The handle job: run each event's handlers, and commit their writes with the event's completion."""

import faulthandler
import signal
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import sqlalchemy as sa
from flask import current_app
from sqlalchemy.orm import Session

from app import queue, rates
from app.config import settings
from app.handlers import Event, Resource, handlers_for, name_of
from app.lib import strict_json, times
from app.models import db
from app.store import resources
from app.worker import claims
from app.worker.claims import Claimed, Ending
from app.worker.process import stopping

TURN_SECONDS = 0.25  # then the source goes to the back of the queue, so that a backlog delays no other


class HandlerTimeout(BaseException):
    """Not an Exception, so that a handler's `except Exception` lets it through."""


def run(provider: str, name: str) -> None:
    if not (source := settings().sources.get((provider, name))):
        return
    end, helped = time.monotonic() + TURN_SECONDS, False
    while time.monotonic() < end and not stopping.is_set():
        now = times.now()
        # One claim at a time: if a handler hangs or kills this process, no other event is affected.
        if not (claimed := claims.take("handle", source, 1)):
            claims.set_alarm("handle", source, after=now)
            return
        try:
            if not helped:
                helped = True
                queue.enqueue("handle", source)  # an idle process can start on the rest
            _attempt(claimed[0])
        finally:
            claims.drop(claimed[0])
    queue.enqueue("handle", source)


def _attempt(event: Claimed) -> None:
    started, body = time.monotonic(), claims.body_of(event)
    with db.engine.connect() as connection:
        try:
            if claims.superseded(connection, [event]):
                ending = Ending("superseded", detail="A higher revision had been handled, so no handler ran.")
            else:
                ending = _run_handlers(connection, _as_handlers_see_it(connection, event, body))
            ending.ms = round((time.monotonic() - started) * 1000)
            outcome = _commit(connection, event, ending)
        except rates.Paused as paused:  # the handler called a provider that has asked us to wait
            connection.rollback()
            claims.release(connection, event, due_at=times.now() + timedelta(seconds=paused.seconds))
            connection.commit()
            return
        except BaseException as error:  # a handler's sys.exit() is a failure like any other
            connection.invalidate()  # rolls back, whatever state the handler left it in
            connection.rollback()
            message = "".join(traceback.format_exception_only(error)).strip()
            ending = Ending("error", message, traceback.format_exc(), logged_error=type(error).__name__)
            ending.ms = round((time.monotonic() - started) * 1000)
            outcome = _commit(connection, event, ending)
    claims.log_attempt(event, outcome, ending)


def _commit(connection: sa.Connection, event: Claimed, ending: Ending) -> str:
    outcome = claims.settle(connection, event, ending)
    if outcome == "lapsed":
        connection.rollback()
    else:
        connection.commit()
    return outcome


def _as_handlers_see_it(connection: sa.Connection, event: Claimed, body: bytes) -> Event:
    stored = resources.of_event(connection, event.id, files=True)
    connection.rollback()
    connection.begin()  # takes effect at the next statement, so a handler's outside calls hold nothing open
    return Event(
        id=event.id,
        provider=event.provider,
        source=event.source,
        type=event.type,
        key=event.key,
        payload=strict_json.loads(body),
        resources=[Resource(row.type, row.id, row.data, row.file) for row in stored],
        received_at=event.received_at,
        attempt=event.attempts + 1,
        test=event.test,
    )


def _run_handlers(connection: sa.Connection, event: Event) -> Ending:
    handlers, writes = handlers_for(event), list[str]()
    if event.test:
        sa.event.listen(connection, "after_cursor_execute", lambda _, __, sql, *___: writes.append(sql))
    with _time_limit(settings().handler_timeout):
        for handler in handlers:
            with current_app.app_context():
                # In this session, commit() and rollback() act on a savepoint. The real commit is ours.
                db.session.registry.set(Session(connection, join_transaction_mode="create_savepoint"))  # type: ignore[arg-type]
                handler(event)
                db.session.commit()
    detail = f"Ran {', '.join(map(name_of, handlers))}." if handlers else "No handler matches this event."
    if event.test:
        connection.rollback()
        writes = [
            " ".join(sql.split())
            for sql in writes
            if sql.lstrip()[:6].upper() in ("INSERT", "UPDATE", "DELETE")
        ]
        detail += "\n".join([f" Test mode: {len(writes)} database write(s) rolled back.", *writes])
    return Ending(detail=detail)


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def interrupt(*_: object) -> None:
        raise HandlerTimeout(f"still running after HANDLER_TIMEOUT ({seconds:g} s)")

    signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    # A handler that is stuck in C code, or swallows the exception, ends the process instead.
    faulthandler.dump_traceback_later(seconds + 2, exit=True)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        faulthandler.cancel_dump_traceback_later()
