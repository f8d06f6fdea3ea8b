"""Fetches what no handler needs, so that the stored copies stay useful.

It runs in the background after the events are done, and only from the first half of the budget. Whatever it
cannot do is dropped.
"""

import functools
from concurrent.futures import Future, ThreadPoolExecutor

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.context import in_this_app
from webhook_receiver.fetching import fetch
from webhook_receiver.fetching.calls import Calls
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.fetching.fetcher import Fetcher
from webhook_receiver.handlers import EVERYTHING
from webhook_receiver.lib import logs, stop
from webhook_receiver.store import rates
from webhook_receiver.store.database import describe, engine, transaction
from webhook_receiver.tables import Row, tables

THREADS = 4
MAX_WAITING = 40  # RQ jobs' worth of events
_waiting: set[Future[None]] = set()


def later(source: Source, ids: list[int]) -> None:
    """Prefetch for these events in the background, unless too many are waiting already."""
    if ids and len(_waiting) < MAX_WAITING:
        future = _background().submit(in_this_app(_prefetch), source, ids)
        _waiting.add(future)
        future.add_done_callback(_waiting.discard)


def finish() -> None:
    """Wait for every prefetch that this process has begun."""
    for future in _waiting.copy():
        future.result()


@functools.cache
def _background() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1)


def _prefetch(source: Source, ids: list[int]) -> None:
    if stop.asked or rates.current_pause(source) or rates.current_pause(source, prefetch=True):
        return
    try:
        results = _fetch_everything(source, _still_done(ids))
        for some in fetch.by_size(results):
            with transaction() as connection:
                fetch.save(connection, some)
    except sa.exc.SQLAlchemyError as error:
        logs.warning("prefetch", source=source, problem=describe(error))


def _still_done(ids: list[int]) -> list[Row]:
    events = tables().events
    with engine().connect() as connection:
        rows = connection.execute(sa.select(events).where(events.c.id.in_(ids)))
        return [event for event in rows if event.state == "done" and not event.test]


def _fetch_everything(source: Source, events: list[Row]) -> list[Fetched]:
    calls = Calls()

    def unless_stopping(event: Row) -> Fetched | None:
        if stop.asked:
            return None
        return Fetcher(source, event, calls, EVERYTHING, prefetch=True).run()

    with ThreadPoolExecutor(THREADS) as threads:
        return [fetched for fetched in threads.map(in_this_app(unless_stopping), events) if fetched]
