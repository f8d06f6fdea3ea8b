"""One event, run in this process with no time limit, so that a debugger works."""

import sqlalchemy as sa

from app.config import Source
from app.handlers import needs_of
from app.lib import times
from app.models import DISCARDED, Row, db, events
from app.store import counts
from app.store.database import take_turn
from app.store.events import lock
from app.worker import claims, fetch, handle
from app.worker.claims import Claim
from app.worker.fetcher import Fetcher, Shared


class Busy(Exception):
    """A worker has the event, or another about the same resource."""


def try_out(source: Source, event: Row) -> str:
    """Fetch afresh and run the handlers, then roll back. Nothing is stored, and any error is raised."""
    with db.engine.connect() as connection:
        connection.begin()
        return handle.run_handlers(connection, _fetched(source, event), trial=True).detail or ""


def commit(source: Source, event: Row) -> str:
    """The same under a claim, and committed with the event's completion. After an error, the event is as it was."""
    with _OutOfTurn(source, [event.id]) as claim, db.engine.connect() as connection:
        fetcher = _fetched(source, claim.events[0])
        with connection.begin():
            fetch.save(connection, [fetcher])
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


class _OutOfTurn(Claim):
    """Takes one event, whatever its state and its place in line."""

    def _take(self, connection: sa.Connection, ids: list[int]) -> list[Row]:
        take_turn(connection, str(self.source))
        if not (found := lock(connection, [events.c.id.in_(ids), events.c.state != DISCARDED], events.c)):
            raise Busy
        was = self._was = found[0]
        rivals = sa.select(events.c.id).filter_by(subject=was.subject, provider=was.provider, source=was.source)
        if was.claim or (was.subject and connection.scalar(rivals.where(events.c.lease_until.is_not(None)).limit(1))):
            raise Busy
        counts.add(connection, counts.moved(was.provider, was.source, was.state, "pending"))
        values = {"state": "pending", "step": "fetch", "due_at": None, "fresh_after": times.now()}
        take = sa.update(events).where(events.c.id == was.id).values(claim=self.token, lease_until=claims.lease_end())
        return list(connection.execute(take.values(values).returning(events)))

    def _may_give_back(self, error: BaseException | None) -> bool:
        return True

    def _give_back(self, connection: sa.Connection) -> None:
        was, ours = self._was, (events.c.id == self._was.id, events.c.claim == self.token, events.c.due_at.is_(None))
        before = {
            name: getattr(was, name) for name in ("state", "step", "due_at", "fresh_after", "claim", "lease_until")
        }
        if connection.execute(sa.update(events).where(*ours).values(before)).rowcount:
            counts.add(connection, counts.moved(was.provider, was.source, "pending", was.state))
        super()._give_back(connection)
