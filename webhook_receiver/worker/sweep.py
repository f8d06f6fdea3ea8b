"""Finds the work that nobody was told of: events that have come due, and claims whose RQ job broke off."""

import random
import time
from contextlib import suppress
from dataclasses import dataclass

import sqlalchemy as sa

from webhook_receiver.context import once_per_app, settings
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.lib import logs, stop, times
from webhook_receiver.sources import refresh
from webhook_receiver.store import jobs, line, queues, states
from webhook_receiver.store.database import (
    describe,
    end_transactions,
    engine,
    prefer_indexes,
    process_name,
    take_write_lock,
    transaction,
)
from webhook_receiver.store.dispatch import dispatch
from webhook_receiver.store.redis import redis, unless_redis_is_down
from webhook_receiver.tables import Row, tables
from webhook_receiver.worker.outcome import Outcome

DISPATCH_SECONDS = 0.2  # for one round of dispatching, after which the pool gets its loop back
GRACE = 0.5  # Seconds in which a live heartbeat would renew its lease.
PAGE = 500  # blocked events that one sweep examines


@dataclass
class _Bookmark:
    last_id: int = 0  # of the blocked events that the sweep has examined so far


_bookmark = once_per_app(_Bookmark)


def dispatch_due() -> None:
    """Queue retries, pauses that have ended, and RQ jobs that were lost. While nothing is due, Redis is not asked."""
    with engine().connect() as connection:
        due = line.sources_due_by(connection, times.now())
    for provider in {provider for provider, _ in due}:
        refresh(provider)
    sources = [settings().sources_and_jobs[key] for key in due if key in settings().sources_and_jobs]
    if not sources:
        return
    with unless_redis_is_down():
        listed = queues.listed(redis())
        # A listed queue needs no dispatch, since a worker will come to it. But that worker may have missed the bell.
        unlisted = [source for source in sources if queues.queue_name(source) not in listed]
        if len(unlisted) < len(sources):
            queues.ring(redis())
        random.shuffle(unlisted)  # If time runs out, other sources are first in the next round.
        deadline = time.monotonic() + DISPATCH_SECONDS
        while unlisted and time.monotonic() < deadline:
            source = unlisted.pop()
            queue = queues.queue(queues.queue_name(source))
            if queue.is_empty():
                dispatch(source)
            else:
                queues.announce(redis(), queue.name)


def sweep() -> bool:
    """Take back lapsed claims, and free what is blocked for no reason. Return whether there is more to free."""
    has_lapsed = tables().events.c.lease_until < times.now()
    if _claims(has_lapsed) and _could_have_renewed():
        _recover(has_lapsed, "The worker stopped answering, and its claim lapsed.")
    # An event that was discarded while it ran still owns its subject if its worker has since died.
    if _abandoned() and _could_have_renewed():
        with transaction() as connection:
            states.free_abandoned(connection)
    return _free_stranded()


def recover_process(name: str, message: str) -> None:
    """Take back every claim of a process that has died."""
    _recover(tables().events.c.claim.startswith(f"{name}:", autoescape=True), message)


def recover_own(token: str, error: Exception) -> None:
    """Take back this process's own claim after its RQ job broke off, waiting for the database if need be.

    If the claim were left to lapse, the sweep would take this process for stalled, and end its next transaction.
    """
    while not stop.asked:
        with suppress(sa.exc.SQLAlchemyError):
            _recover(tables().events.c.claim == token, f"Its RQ job broke off: {describe(error)}")
            return
        time.sleep(1)


def _recover(whose: sa.ColumnElement[bool], message: str) -> None:
    """Take back the claims that meet a condition. An event loses an attempt only if its claim held no other."""
    events = tables().events
    for claim in _claims(whose):
        source = f"{claim.provider}/{claim.source}"
        owner = claim.token.partition(":")[0]
        with transaction() as connection:
            # A stalled worker may hold the very locks that are taken next, so its transactions are ended first.
            # If it has woken just now, that costs the event in hand an attempt.
            if owner != process_name():
                end_transactions(connection, owner)
            states.lock_source(connection, claim.provider, claim.source)
            # `whose` is tested again, because the worker may have renewed its lease since.
            still_claimed = [events.c.lease_until.is_not(None), events.c.claim == claim.token, whose]
            found = states.lock(connection, still_claimed, events.c)
            if not found:
                continue
            failure = None
            if len(found) == 1:
                failure = Outcome.failure(
                    found[0], message, "job" if jobs.is_job(found[0]) else "handle", states.INTERRUPTED
                )
                failure.record(connection, Fetched(found[0]))
            else:
                states.interrupt(connection, found)
            states.release(connection, found)
        if failure:
            failure.log(Fetched(found[0]))
        else:
            logs.warning("interrupted", source=source, count=len(found), problem=message)


def _claims(whose: sa.ColumnElement[bool]) -> set[Row]:
    """Return the token, provider and source of each claim that meets a condition."""
    events = tables().events
    query = sa.select(events.c.claim.label("token"), events.c.provider, events.c.source)
    with engine().connect() as connection:
        return set(connection.execute(query.where(events.c.lease_until.is_not(None), whose)))


def _abandoned() -> list[int]:
    with engine().connect() as connection:
        return states.abandoned(connection)


def _could_have_renewed() -> bool:
    """Whether the database has been writable for long enough that a live heartbeat would have renewed its lease.

    No heartbeat can while the database is away, or while a handler holds SQLite's one write lock.
    """
    if not _is_writable_at_once():
        return False
    time.sleep(GRACE)
    return _is_writable_at_once()


def _is_writable_at_once() -> bool:
    started = time.monotonic()
    with transaction() as connection:
        take_write_lock(connection)
    return time.monotonic() - started <= GRACE


def _free_stranded() -> bool:
    """Unblock events that a race, a crash or an earlier release left blocked with nothing ahead of them.

    Each sweep examines the next page of blocked events, so its cost is the same at any backlog.
    Return whether this page had any to free, and others follow it.
    """
    bookmark = _bookmark()
    with transaction() as connection:
        prefer_indexes(connection)
        page = line.blocked_after(connection, bookmark.last_id, PAGE)
        freed_any = states.unblock(connection, page)
    has_more = len(page) == PAGE
    bookmark.last_id = page[-1] if has_more else 0
    return freed_any and has_more
