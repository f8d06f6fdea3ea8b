"""Fetches what no handler needs, so that the stored copies stay useful.

It runs in the background after the events are done, and only from the first half of the budget. Whatever it
cannot do is dropped.
"""

import functools
from concurrent.futures import Future, ThreadPoolExecutor

import sqlalchemy as sa
from flask import current_app
from flask.ctx import AppContext

from webhook_receiver.config import Source
from webhook_receiver.fetching import fetch
from webhook_receiver.fetching.calls import Calls
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.fetching.fetcher import Fetcher
from webhook_receiver.lib import logs, stop
from webhook_receiver.store import rates
from webhook_receiver.store.database import describe, engine, transaction
from webhook_receiver.tables import tables

THREADS, MAX_WAITING = 4, 40
_waiting: set[Future[None]] = set()


def later(source: Source, ids: list[int]) -> None:
    if ids and len(_waiting) < MAX_WAITING:
        _waiting.add(future := _thread().submit(_prefetch, current_app.app_context(), source, ids))
        future.add_done_callback(_waiting.discard)


def finish() -> None:
    for future in _waiting.copy():
        future.result()


@functools.cache
def _thread() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1)


def _prefetch(context: AppContext, source: Source, ids: list[int]) -> None:
    events = tables().events
    with context:
        if stop.asked or rates.current_pause(source) or rates.current_pause(source, prefetch=True):
            return
        try:
            with engine().connect() as connection:
                done = connection.execute(
                    sa.select(events).where(events.c.id.in_(ids)).filter_by(state="done", test=False)
                ).all()
            calls = Calls()
            fetchers = [Fetcher(source, event, calls, None, prefetch=True) for event in done]
            with ThreadPoolExecutor(THREADS) as pool:
                results = list(pool.map(_run, [current_app.app_context() for _ in fetchers], fetchers))
            for some in fetch.by_size(filter(None, results)):
                with transaction() as connection:
                    fetch.save(connection, some)
        except sa.exc.SQLAlchemyError as error:
            logs.warning("prefetch", source=source, problem=describe(error))


def _run(context: AppContext, fetcher: Fetcher) -> Fetched | None:
    with context:
        return None if stop.asked else fetcher.run()
