"""Finds the work that nobody was told of: events that have come due, and claims that have lapsed."""

import sqlalchemy as sa

from webhook_receiver.config import settings
from webhook_receiver.lib import times
from webhook_receiver.store import states as claims
from webhook_receiver.store.database import end_transactions, engine, single_statement
from webhook_receiver.store.dispatch import dispatch, queue, queue_name
from webhook_receiver.store.events import lock
from webhook_receiver.store.redis import unless_redis_is_down
from webhook_receiver.tables import events
from webhook_receiver.worker import outcome as endings
from webhook_receiver.worker.outcome import Ending


def dispatch_due() -> None:
    """Retries, pauses that have ended, and jobs that were lost. While nothing is due, Redis is not asked."""
    if not (sources := list(settings().sources.values())):
        return
    waiting = sa.select(events.c.id).where(events.c.held.in_([False, True]), events.c.due_at <= times.now())
    waiting = waiting.order_by(events.c.held, events.c.due_at).limit(1)
    each = [waiting.filter_by(provider=source.provider, source=source.name).scalar_subquery() for source in sources]
    with single_statement() as connection:
        firsts = connection.execute(sa.select(*each)).one()
    with unless_redis_is_down():
        for source, first in zip(sources, firsts, strict=True):
            if first and queue(queue_name(source)).is_empty():  # otherwise the end of its next job will dispatch
                dispatch(source)


def sweep() -> None:
    recover(events.c.lease_until < times.now(), "The worker stopped answering, and its claim lapsed.")


def recover(whose: sa.ColumnElement[bool], cause: str) -> None:
    """Take claims back. The event whose turn it was loses an attempt, since it may be the cause."""
    abandoned = events.c.lease_until.is_not(None) & whose
    with engine().begin() as connection:
        tokens = set(connection.scalars(sa.select(events.c.claim).where(abandoned)))
        for process in {token.partition(":")[0] for token in tokens}:
            end_transactions(connection, process)
    for token in tokens:
        ending = Ending("error", error=cause)
        with engine().begin() as connection:
            # This misses any that their worker has since renewed.
            if not (found := claims.in_line_order(lock(connection, [abandoned, events.c.claim == token], events.c))):
                continue
            outcome = endings.settle(connection, found[0], ending)
            claims.release(connection, found)
        endings.log(found[0], outcome, ending)


def hasten_refused() -> None:
    """A restart is how a credential gets corrected, so what an API refused is tried at once, for no attempt."""
    refused = events.c.state == "pending", events.c.error.like("% answered 40_; check % and API_URL")
    with engine().begin() as connection:
        again = sa.update(events).where(*refused, events.c.due_at > times.now(), events.c.attempts > 0)
        connection.execute(again.values(due_at=times.now(), attempts=events.c.attempts - 1))
