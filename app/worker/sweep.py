"""Finds work that was dropped: claims that have lapsed, and waiting events that have no job."""

import sqlalchemy as sa

from app import queue
from app.config import settings
from app.lib import times
from app.models import db, events
from app.store.database import end_transactions
from app.worker import claims
from app.worker.claims import Ending


def sweep() -> None:
    recover(events.c.lease_until < times.now(), "The worker stopped answering, and its claim lapsed.")
    for source in settings().sources.values():
        for step in queue.STEPS:
            if claims.next_due(step, source):  # if it is not due yet, the job sets an alarm
                queue.enqueue(step, source)


def recover(whose: sa.ColumnElement[bool], cause: str) -> None:
    """Take claims back. A lost handler costs an attempt, since it may be what killed the worker."""
    abandoned = sa.select(*claims.WITHOUT_BODY).where(events.c.lease_until.is_not(None), whose)
    with db.engine.begin() as connection:
        found = connection.execute(abandoned).all()
        for process in {event.claim.partition(":")[0] for event in found}:
            end_transactions(connection, process)
    for event in found:
        with db.engine.begin() as connection:
            # Its worker may have woken and renewed since we looked.
            still = sa.update(events).where(events.c.id == event.id, whose).values(test=events.c.test)
            if not connection.execute(still).rowcount:
                continue
            if event.step == "fetch":
                claims.release(connection, event, due_at=event.fresh_after)
                continue
            outcome = claims.settle(connection, event, ending := Ending("error", cause))
        claims.log_attempt(event, outcome, ending)
