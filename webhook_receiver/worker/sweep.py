"""Finds the work that nobody was told of: events that have come due, and claims whose job broke off."""

import time
from contextlib import suppress

import sqlalchemy as sa

from webhook_receiver.context import settings
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.lib import logs, stop, times
from webhook_receiver.store import states
from webhook_receiver.store.database import (
    describe,
    end_transactions,
    process_name,
    single_statement,
    take_write_lock,
    transaction,
    wait_for_lock,
)
from webhook_receiver.store.dispatch import dispatch, queue, queue_name
from webhook_receiver.store.line import READY, THROTTLED
from webhook_receiver.store.redis import unless_redis_is_down
from webhook_receiver.tables import tables
from webhook_receiver.worker.outcome import Outcome

GRACE = 0.5  # seconds in which a live heartbeat would renew


def dispatch_due() -> None:
    """Retries, pauses that have ended, and jobs that were lost. While nothing is due, Redis is not asked."""
    events = tables().events
    if not (sources := list(settings().sources.values())):
        return
    waiting = sa.select(events.c.id).where(events.c.step.in_([READY, THROTTLED]), events.c.due_at <= times.now())
    waiting = waiting.order_by(events.c.step, events.c.due_at).limit(1)
    each = [waiting.filter_by(provider=source.provider, source=source.name).scalar_subquery() for source in sources]
    with single_statement() as connection:
        firsts = connection.execute(sa.select(*each)).one()
    with unless_redis_is_down():
        for source, first in zip(sources, firsts, strict=True):
            if first and queue(queue_name(source)).is_empty():  # otherwise the end of its next job will dispatch
                dispatch(source)


def sweep() -> None:
    events = tables().events
    lapsed = events.c.lease_until < times.now()
    if _claims(lapsed) and _could_have_renewed():
        recover(lapsed, "The worker stopped answering, and its claim lapsed.")
    with transaction() as connection:
        states.free_abandoned(connection)
        states.free_stranded(connection)


def recover(whose: sa.ColumnElement[bool], cause: str) -> None:
    """Take back the claims of jobs that broke off. Only an event that was alone in its claim loses an attempt."""
    events = tables().events
    for token, provider, source in _claims(whose):
        with transaction() as connection:
            if (process := token.partition(":")[0]) != process_name():
                end_transactions(connection, process)
            wait_for_lock(connection, f"{provider}/{source}")
            # This misses any that their worker has since renewed.
            if not (
                found := states.lock(
                    connection, [events.c.lease_until.is_not(None), whose, events.c.claim == token], events.c
                )
            ):
                continue
            blamed = Outcome.failure(found[0], cause, "handle", states.INTERRUPTED) if len(found) == 1 else None
            if blamed:
                blamed.record(connection, Fetched(found[0]))
            else:
                states.interrupt(connection, found)
            states.release(connection, found)
        if blamed:
            blamed.log(Fetched(found[0]))
        else:
            logs.warning("interrupted", source=f"{provider}/{source}", count=len(found), problem=cause)


def recover_own(token: str, error: Exception) -> None:
    """Waits for the database if need be. A claim that was left to lapse would get this process's next job ended."""
    events = tables().events
    while not stop.asked:
        with suppress(sa.exc.SQLAlchemyError):
            return recover(events.c.claim == token, f"Its job broke off: {describe(error)}")
        time.sleep(1)


def _claims(whose: sa.ColumnElement[bool]) -> set[tuple[str, str, str]]:
    events = tables().events
    with single_statement() as connection:
        query = sa.select(*events.c["claim", "provider", "source"]).where(events.c.lease_until.is_not(None), whose)
        return set(map(tuple, connection.execute(query)))


def _could_have_renewed() -> bool:
    """No heartbeat can while the database is away, or while a handler holds SQLite's one write lock."""
    for rest in (GRACE, 0):
        started = time.monotonic()
        with transaction() as connection:
            take_write_lock(connection)
        if time.monotonic() - started > GRACE:
            return False
        time.sleep(rest)
    return True
