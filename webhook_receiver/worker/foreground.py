"""Runs one event or job in this process, with no time limit, so that a debugger works. Any error is raised."""

from collections.abc import Iterator
from contextlib import contextmanager

from webhook_receiver.config import Source
from webhook_receiver.fetching import fetch
from webhook_receiver.fetching.calls import Calls
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.fetching.fetcher import Fetcher
from webhook_receiver.handlers import needs_of
from webhook_receiver.store import jobs, states
from webhook_receiver.store.database import engine, handlers_connection, transaction
from webhook_receiver.tables import Row
from webhook_receiver.worker import handle, perform
from webhook_receiver.worker.heartbeat import Heartbeat
from webhook_receiver.worker.lending import lent
from webhook_receiver.worker.outcome import Outcome


class Busy(Exception):
    """A worker has the event, or another about the same subject."""


def try_out(source: Source, event: Row) -> str:
    """Fetch afresh and run the handlers, or call the job. Then roll back, and return what happened in words."""
    if jobs.is_job(event):
        with handlers_connection() as connection, lent(connection.execution_options(rolled_back=True)):
            connection.begin()
            return perform.call(event).detail or ""
    fetched = _fetch(source, event)
    with handlers_connection() as connection:
        connection.begin()
        return handle.run_handlers(connection, fetched, trial=True).detail or ""


def commit(source: Source, event: Row) -> str:
    """Run the event or job under a claim, and commit it as done. After an error, its state is as it was."""
    with _claiming(source, event.id) as claimed, Heartbeat(source, [claimed]):
        if jobs.is_job(claimed):
            outcome = perform.call(claimed)
            perform.record(Fetched(claimed), outcome)
        else:
            outcome = _handle(source, claimed)
    if outcome.name == "lapsed":
        raise Busy
    return outcome.detail or ""


def _handle(source: Source, claimed: Row) -> Outcome:
    fetched = _fetch(source, claimed)
    with transaction() as connection:
        fetch.save(connection, [fetched])
    with handlers_connection() as connection:
        connection.begin()
        outcome = handle.run_handlers(connection, fetched)
        return handle.commit(connection, fetched, outcome)


def _fetch(source: Source, event: Row) -> Fetched:
    fetched = Fetcher(source, event, Calls(afresh=True), needs_of(event.provider, event.type)).run()
    if fetched.error:
        raise fetched.error
    return fetched


@contextmanager
def _claiming(source: Source, id: int) -> Iterator[Row]:
    """Claim an event for the block, and put it back as it was if the block raises."""
    with engine().begin() as connection:
        taken = states.claim_now(connection, source, id)
    if not taken:
        raise Busy
    was, claimed = taken
    try:
        yield claimed
    except BaseException:
        with engine().begin() as connection:
            states.put_back(connection, was, claimed)
        raise
