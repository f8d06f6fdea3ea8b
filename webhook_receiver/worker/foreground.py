"""One event, run in this process with no time limit, so that a debugger works."""

from collections.abc import Iterator
from contextlib import contextmanager

from webhook_receiver.config import Source
from webhook_receiver.fetching import fetch
from webhook_receiver.fetching.calls import Calls
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.fetching.fetcher import Fetcher
from webhook_receiver.handlers import needs_of
from webhook_receiver.store import states
from webhook_receiver.store.database import engine, handlers_connection, transaction
from webhook_receiver.tables import Row
from webhook_receiver.worker import handle
from webhook_receiver.worker.heartbeat import Heartbeat


class Busy(Exception):
    """A worker has the event, or another about the same resource."""


def try_out(source: Source, event: Row) -> str:
    """Fetch afresh and run the handlers, then roll back. Nothing is stored, and any error is raised."""
    fetched = _fetch(source, event)
    with handlers_connection() as connection:
        connection.begin()
        return handle.run_handlers(connection, fetched, trial=True).detail or ""


def commit(source: Source, event: Row) -> str:
    """The same under a claim, and committed with the event's completion. After an error, the event is as it was."""
    with _claiming(source, event.id) as claimed, Heartbeat(source, [claimed]):
        fetched = _fetch(source, claimed)
        with transaction() as connection:
            fetch.save(connection, [fetched])
        with handlers_connection() as connection:
            connection.begin()
            outcome = handle.commit(connection, fetched, handle.run_handlers(connection, fetched))
    if outcome.name == "lapsed":
        raise Busy
    return outcome.detail or ""


def _fetch(source: Source, event: Row) -> Fetched:
    fetched = Fetcher(source, event, Calls(afresh=True), needs_of(event.provider, event.type)).run()
    if fetched.error:
        raise fetched.error
    return fetched


@contextmanager
def _claiming(source: Source, id: int) -> Iterator[Row]:
    with engine().begin() as connection:
        if not (taken := states.claim_now(connection, source, id)):
            raise Busy
    try:
        yield taken[1]
    except BaseException:
        with engine().begin() as connection:
            states.put_back(connection, *taken)
        raise
