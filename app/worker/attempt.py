"""One attempt at one event: run its handlers, and commit their writes with its completion."""

import time
import traceback
from datetime import timedelta

import sqlalchemy as sa
from flask import current_app

from app import rates
from app.handlers import Event, Resource, handlers_for, name_of
from app.lib import strict_json, times
from app.models import Row, attempt_connection, db
from app.store import resources
from app.store.database import single_statement, while_locked
from app.worker import claims, time_limit
from app.worker.claims import Claimed, Ending


def attempt(event: Claimed, stored: list[Row], superseded: bool) -> None:
    started = time.monotonic()
    with while_locked(time_limit.restart), db.engine.connect() as connection:
        connection.begin()  # takes effect at the first statement, so a handler's outside calls hold nothing open
        try:
            if superseded:
                ending = Ending.superseded()
            else:
                ending = _run_handlers(connection, _as_handlers_see_it(event, stored))
            outcome = _commit(connection, event, ending, started)
        except rates.Paused as paused:  # the handler called a provider that has asked us to wait
            connection.rollback()
            claims.release(connection, [(event, {"due_at": times.now() + timedelta(seconds=paused.seconds)})])
            connection.commit()
            return
        except BaseException as error:  # a handler's sys.exit() is a failure like any other
            connection.invalidate()  # rolls back, whatever state the handler left it in
            connection.rollback()
            message = "".join(traceback.format_exception_only(error)).strip()
            ending = Ending("error", message, traceback.format_exc(), logged_error=type(error).__name__)
            outcome = _commit(connection, event, ending, started)
    claims.log_attempt(event, outcome, ending)


def _commit(connection: sa.Connection, event: Claimed, ending: Ending, started: float) -> str:
    ending.ms = times.ms_since(started)
    outcome = claims.settle(connection, event, ending)
    if outcome == "lapsed":
        connection.rollback()
    else:
        connection.commit()
    return outcome


def _as_handlers_see_it(event: Claimed, stored: list[Row]) -> Event:
    if any(row.data is None for row in stored):  # too large to have been loaded with the rest of the claim
        with single_statement() as connection:
            stored = resources.of_events(connection, [event.id])[event.id]
    return Event(
        id=event.id,
        provider=event.provider,
        source=event.source,
        type=event.type,
        key=event.key,
        payload=strict_json.loads(claims.body_of(event)),
        resources=[
            Resource(row.type, row.id, row.data, resources.file(row.key) if row.has_file else None) for row in stored
        ],
        received_at=event.received_at,
        attempt=event.attempts + 1,
        test=event.test,
    )


def _run_handlers(connection: sa.Connection, event: Event) -> Ending:
    handlers, writes = handlers_for(event), list[str]()
    if event.test:
        sa.event.listen(connection, "after_cursor_execute", lambda _, __, sql, *___: writes.append(sql))
    token = attempt_connection.set(connection)
    try:
        with time_limit.interrupting():
            for handler in handlers:
                with current_app.app_context():  # gives each handler a fresh db.session
                    handler(event)
                    db.session.commit()
    finally:
        attempt_connection.reset(token)
    detail = f"Ran {', '.join(map(name_of, handlers))}." if handlers else "No handler matches this event."
    if event.test:
        connection.rollback()
        writes = [" ".join(sql.split()) for sql in writes if sql.lstrip()[:6].upper() in ("INSERT", "UPDATE", "DELETE")]
        detail += "\n".join([f" Test mode: {len(writes)} database write(s) rolled back.", *writes])
    return Ending(detail=detail)
