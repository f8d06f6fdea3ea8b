"""Finds work that was dropped: claims that have lapsed, and waiting events that have no job."""

import sqlalchemy as sa

from app import queue
from app.config import settings
from app.lib import times
from app.models import db, events
from app.store.database import end_transactions
from app.store.events import lock
from app.worker import claim_sql, claims
from app.worker.claims import Ending


def sweep() -> None:
    recover(events.c.lease_until < times.now(), "The worker stopped answering, and its claim lapsed.")
    for source in settings().sources.values():
        for step in queue.STEPS:
            if claims.next_due(step, source):  # if it is not due yet, the job sets an alarm
                queue.enqueue(step, source)


def recover(whose: sa.ColumnElement[bool], cause: str) -> None:
    """Take claims back. Whatever was running loses an attempt, since it may be the cause."""
    abandoned = events.c.lease_until.is_not(None) & whose
    with db.engine.begin() as connection:
        tokens = set(connection.scalars(sa.select(events.c.claim).where(abandoned)))
        for process in {token.partition(":")[0] for token in tokens}:
            end_transactions(connection, process)
    for token in tokens:
        with db.engine.begin() as connection:
            # This misses any that their worker has since renewed.
            found = lock(connection, [abandoned, events.c.claim == token], claim_sql.COLUMNS)
            # Fetches all run at once. Handlers run in the order of their ids and commit one by one.
            running = found[:1] if found and found[0].step == "handle" else found
            claims.release(connection, [(event, {}) for event in found[len(running) :]])
            outcomes = [claims.settle(connection, event, Ending("error", cause)) for event in running]
        for event, outcome in zip(running, outcomes, strict=True):
            claims.log_attempt(event, outcome, Ending("error", cause))
