"""The second half of a job: run an event's handlers, and commit their writes with its completion."""

import inspect
import json
import re
import warnings

import sqlalchemy as sa

from webhook_receiver.context import current
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.handlers import Event, Handler, Resource, handlers_for, name_of
from webhook_receiver.provider import providers
from webhook_receiver.store import states
from webhook_receiver.store.database import handlers_connection
from webhook_receiver.worker import time_limit
from webhook_receiver.worker.lending import NOT_YOURS, lent
from webhook_receiver.worker.outcome import Outcome


def attempt(fetched: Fetched, superseded: bool) -> Outcome:
    with handlers_connection() as connection:
        connection.begin()  # takes effect at the first statement, so a handler's outside calls hold nothing open
        try:
            if superseded:
                outcome = Outcome("superseded", detail="A higher revision had been handled, so no handler ran.")
            else:
                with time_limit.interrupting():
                    outcome = run_handlers(connection, fetched)
            return commit(connection, fetched, outcome)
        except BaseException as error:  # a handler's sys.exit() is a failure like any other
            outcome = Outcome.of(error, "handle", fetched.event)
            if not connection.closed:
                connection.invalidate()  # rolls back, whatever state the handler left it in
    with handlers_connection() as connection:
        return commit(connection, fetched, outcome)


def run_handlers(connection: sa.Connection, fetched: Fetched, trial: bool = False) -> Outcome:
    row, ours = fetched.event, current()
    if trial or row.test:
        connection.execution_options(rolled_back=True)
    handlers = handlers_for(Event(row.provider, row.type))
    transaction = connection.get_transaction()
    statements: list[str] = []
    if row.test:
        sa.event.listen(connection, "after_cursor_execute", lambda _, __, sql, *___: statements.append(sql))
    with lent(connection):
        for handler in handlers:
            with ours.app.app_context():  # gives each handler a fresh db.session
                _call(handler, _as_handlers_see_it(fetched))
                if not (transaction and transaction.is_active) or connection.invalidated:
                    raise RuntimeError(NOT_YOURS)
                ours.db.session.commit()
    detail = f"Ran {', '.join(map(name_of, handlers))}." if handlers else "No handler matches this event."
    if row.test:
        connection.rollback()
        writes = [" ".join(sql.split()) for sql in statements if re.match(r"(?i)\s*(INSERT|UPDATE|DELETE)", sql)]
        detail += "\n".join([f" Test mode: {len(writes)} database write(s) rolled back.", *writes])
    return Outcome(detail=detail, cause=None if handlers else states.UNHANDLED)


def commit(connection: sa.Connection, fetched: Fetched, outcome: Outcome) -> Outcome:
    if outcome.record(connection, fetched):
        connection.commit()
    else:
        connection.rollback()
    outcome.log(fetched)
    return outcome


def _as_handlers_see_it(fetched: Fetched) -> Event:
    """Made anew for each handler, so that none sees what another changed in it."""
    row = fetched.event
    return Event(
        id=row.id,
        provider=row.provider,
        source=row.source,
        type=row.type,
        key=row.key,
        payload=providers()[row.provider].payload(bytes(row.body)),
        headers=json.loads(row.origin)["headers"],
        resources=[
            Resource(copy.name.type, copy.name.id, json.loads(copy.data.read()), copy.file and copy.file.read())
            for copy in fetched.copies
        ],
        received_at=row.received_at,
        attempt=row.attempts + 1,
        test=row.test,
    )


def _call(handler: Handler, event: Event) -> None:
    """A decorator can hide an `async def` or a generator from `on`, and calling one does not run it."""
    if inspect.iscoroutinefunction(inspect.unwrap(handler)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = handler(event)
        dropped = any("never awaited" in str(warning.message) for warning in caught)
    else:
        result, dropped = handler(event), False
    if dropped or inspect.isawaitable(result) or inspect.isgenerator(result) or inspect.isasyncgen(result):
        raise TypeError(f"{name_of(handler)} was called but did not run: it is async, or a generator")
