"""The second half of an RQ job: run an event's handlers, and commit their writes and jobs with its completion."""

import json
import re
from collections.abc import Callable, Sequence

import sqlalchemy as sa
from sqlalchemy.orm import Session, SessionTransaction

from webhook_receiver.context import current
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.handlers import Event, Resource, call_or_raise_if_async, handlers_for, name_of
from webhook_receiver.jobs import Job
from webhook_receiver.lib.text import plural
from webhook_receiver.provider import providers
from webhook_receiver.store import states
from webhook_receiver.store.database import handlers_connection
from webhook_receiver.worker import time_limit
from webhook_receiver.worker.lending import NOT_YOURS, lent
from webhook_receiver.worker.outcome import Outcome

_WRITES = re.compile(r"\s*(INSERT|UPDATE|DELETE)", re.IGNORECASE)


def attempt(fetched: Fetched, superseded: bool) -> Outcome:
    """Run the event's handlers and commit. If they fail, roll back and record that instead."""
    with handlers_connection() as connection:
        connection.begin()  # This takes effect at the first statement, so a handler's outside calls hold nothing open.
        try:
            if superseded:
                outcome = Outcome("superseded", detail="A higher revision had been handled, so no handler ran.")
            else:
                with time_limit.raise_on_timeout():
                    outcome = run_handlers(connection, fetched)
            return commit(connection, fetched, outcome)
        except BaseException as error:  # A handler's sys.exit() is a failure like any other.
            outcome = Outcome.of(error, "handle", fetched.event)
            if not connection.closed:
                connection.invalidate()  # This rolls back, whatever state the handler left the connection in.
    # Only a failed attempt gets here. It is recorded on a new connection.
    with handlers_connection() as connection:
        return commit(connection, fetched, outcome)


def run_handlers(connection: sa.Connection, fetched: Fetched, trial: bool = False) -> Outcome:
    """Run the handlers in the connection's transaction, and commit nothing. Any error is raised.

    With `trial`, the caller is going to roll back. A test event's writes are rolled back here.
    """
    event = fetched.event
    statements: list[str] = []
    will_roll_back = trial or event.test
    if will_roll_back:
        connection.execution_options(rolled_back=True)
    if event.test:
        sa.event.listen(connection, "after_cursor_execute", lambda _, __, sql, *___: statements.append(sql))

    handlers = handlers_for(Event(event.provider, event.type))
    transaction = connection.get_transaction()
    jobs: list[Job] = []
    with lent(connection):
        for handler in handlers:
            with current().app.app_context():  # This gives each handler a fresh db.session.
                given = _as_handlers_see_it(fetched)
                call_or_raise_if_async(handler, given)
                if not (transaction and transaction.is_active) or connection.invalidated:
                    raise RuntimeError(NOT_YOURS)
                current().db.session.commit()  # The session is lent the connection, so this ends only a savepoint.
                jobs += given.jobs

    if not handlers:
        outcome = Outcome(detail="No handler matches this event.", cause=states.UNHANDLED)
    else:
        outcome = Outcome(detail=f"Ran {', '.join(map(name_of, handlers))}.")
    if event.test:
        connection.rollback()
        writes = [" ".join(sql.split()) for sql in statements if _WRITES.match(sql)]
        outcome.detail = "\n".join(
            [f"{outcome.detail} Test mode: {len(writes)} database write(s) rolled back.", *writes]
        )
    if jobs and will_roll_back:
        outcome.detail = f"{outcome.detail}\n{_not_stored(jobs)}"
    else:
        outcome.jobs = jobs
    return outcome


def commit(connection: sa.Connection, fetched: Fetched, outcome: Outcome) -> Outcome:
    """Record the outcome and commit it with the handlers' writes. If the claim has lapsed, roll all of it back."""
    if outcome.record(connection, fetched):
        connection.commit()
    else:
        connection.rollback()
    outcome.log(fetched)
    return outcome


def _not_stored(jobs: Sequence[Job]) -> str:
    return f"{plural(len(jobs), 'job')} not stored, and so not run: {', '.join(job.name for job in jobs)}."


def _as_handlers_see_it(fetched: Fetched) -> Event:
    """Make the Event anew for each handler, so that none sees what another changed in it."""
    row = fetched.event
    resources = [
        Resource(copy.name.type, copy.name.id, json.loads(copy.data.read()), copy.file.read() if copy.file else None)
        for copy in fetched.copies
    ]
    return Event(
        id=row.id,
        provider=row.provider,
        source=row.source,
        type=row.type,
        key=row.key,
        payload=providers()[row.provider].payload(bytes(row.body)),
        headers=json.loads(row.origin)["headers"],
        resources=resources,
        received_at=row.received_at,
        attempt=row.attempts + 1,
        test=row.test,
        jobs=_JobsThatRollBack(),
    )


class _JobsThatRollBack(list[Job]):
    """A handler's `event.jobs`. A job counts as one of db.session's writes, and is dropped if they are undone."""

    def append(self, job: Job) -> None:
        super().append(job)

        def drop() -> None:
            self[:] = [other for other in self if other is not job]

        _when_undone(current().db.session(), drop)


def _when_undone(session: Session, callback: Callable[[], None]) -> None:
    """Call back if the session's transaction, or any savepoint that is open now, ends without a commit.

    That covers a rollback, a failed flush and a close. It relies on SQLAlchemy calling `after_commit` for savepoints
    too, while the one that commits is still the innermost. tests/extension/test_jobs.py guards it.
    """
    uncommitted: set[SessionTransaction | None] = set()

    def innermost() -> SessionTransaction | None:
        return session.get_nested_transaction() or session.get_transaction()

    def on_begin(_: Session, begun: SessionTransaction) -> None:
        uncommitted.add(begun)

    def on_commit(_: Session) -> None:
        uncommitted.discard(innermost())

    def on_end(_: Session, ended: SessionTransaction) -> None:
        if ended in uncommitted:
            callback()

    transaction = innermost()
    while transaction:
        uncommitted.add(transaction)
        transaction = transaction.parent
    if not uncommitted:  # The session's transaction begins with its next use.
        sa.event.listen(session, "after_transaction_create", on_begin, once=True)
    sa.event.listen(session, "after_commit", on_commit)
    sa.event.listen(session, "after_transaction_end", on_end)
