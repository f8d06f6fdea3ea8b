"""One event, run in this process with no time limit, so that a debugger works."""

from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.handlers import needs_of
from webhook_receiver.lib import times
from webhook_receiver.store import counts
from webhook_receiver.store import states as claims
from webhook_receiver.store.database import engine, handlers_connection, take_turn
from webhook_receiver.store.events import lock
from webhook_receiver.tables import DISCARDED, Row, events
from webhook_receiver.worker import fetch, handle
from webhook_receiver.worker.fetcher import Fetcher, Shared
from webhook_receiver.worker.heartbeat import Keeper


class Busy(Exception):
    """A worker has the event, or another about the same resource."""


def try_out(source: Source, event: Row) -> str:
    """Fetch afresh and run the handlers, then roll back. Nothing is stored, and any error is raised."""
    with handlers_connection() as connection:
        connection.begin()
        return handle.run_handlers(connection, _fetched(source, event), trial=True).detail or ""


def commit(source: Source, event: Row) -> str:
    """The same under a claim, and committed with the event's completion. After an error, the event is as it was."""
    with _out_of_turn(source, event.id) as claimed, Keeper(source, [claimed]), handlers_connection() as connection:
        fetcher = _fetched(source, claimed)
        with engine().begin() as own:
            fetch.save(own, [fetcher])
        connection.begin()
        ending = handle.run_handlers(connection, fetcher)
        if handle.commit(connection, fetcher, ending) == "lapsed":
            raise Busy
        return ending.detail or ""


def _fetched(source: Source, event: Row) -> Fetcher:
    fetcher = Fetcher(source, event, Shared(event.id, afresh=True), needs_of(event.provider, event.type)).run()
    if fetcher.error:
        raise fetcher.error
    return fetcher


@contextmanager
def _out_of_turn(source: Source, id: int) -> Iterator[Row]:
    """Claim one event, whatever its state and its place in line. If it is not settled, it is put back as it was."""
    with engine().begin() as connection:
        was = _lock_if_free(connection, source, id)
        counts.add(connection, counts.moved(was.provider, was.source, was.state, "pending"))
        values = {"state": "pending", "step": "fetch", "due_at": None, "fresh_after": times.now()}
        values |= {"claim": claims.new_token(), "lease_until": claims.lease_end()}
        claimed = connection.execute(sa.update(events).filter_by(id=id).values(values).returning(events)).one()
    try:
        yield claimed
    finally:
        with engine().begin() as connection:
            undo = sa.update(events).filter_by(id=id, claim=claimed.claim, due_at=None)
            if connection.execute(undo.values({name: getattr(was, name) for name in values})).rowcount:
                counts.add(connection, counts.moved(was.provider, was.source, "pending", was.state))
            claims.release(connection, [claimed])  # it was replayed meanwhile


def _lock_if_free(connection: sa.Connection, source: Source, id: int) -> Row:
    take_turn(connection, str(source))
    if not (found := lock(connection, [events.c.id == id, events.c.state != DISCARDED], events.c)):
        raise Busy
    event = found[0]
    rivals = sa.select(events.c.id).filter_by(subject=event.subject, provider=event.provider, source=event.source)
    if event.claim or (event.subject and connection.scalar(rivals.where(events.c.lease_until.is_not(None)).limit(1))):
        raise Busy
    return event
