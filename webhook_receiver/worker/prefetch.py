"""Fetches what no handler needs, so that the stored copies stay useful.

It runs in the background after the events are done, and only on spare budget. Whatever it
cannot do is dropped.
"""

import functools
from concurrent.futures import Future, ThreadPoolExecutor

import sqlalchemy as sa
from flask import current_app
from flask.ctx import AppContext

from webhook_receiver import rates
from webhook_receiver.config import Source
from webhook_receiver.lib import logs, stop
from webhook_receiver.store.database import describe, engine
from webhook_receiver.tables import events
from webhook_receiver.worker import fetch
from webhook_receiver.worker.fetcher import Fetcher

THREADS, MAX_WAITING = 4, 40
_waiting: set[Future[None]] = set()


def fetch_later(source: Source, ids: list[int]) -> None:
    if ids and len(_waiting) < MAX_WAITING:
        _waiting.add(future := _thread().submit(_fetch, current_app.app_context(), source, ids))
        future.add_done_callback(_waiting.discard)


def finish() -> None:
    for future in _waiting.copy():
        future.result()


@functools.cache
def _thread() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1)


def _fetch(context: AppContext, source: Source, ids: list[int]) -> None:
    with context:
        if stop.asked or rates.current_pause(source) or rates.current_pause(source, spare=True):
            return
        try:
            with engine().connect() as connection:
                rows = connection.execute(sa.select(events).where(events.c.id.in_(ids))).all()
            shared, done = fetch.start_sharing(), [row for row in rows if row.state == "done" and not row.test]
            fetchers = [Fetcher(source, row, shared, None, spare=True) for row in done]
            fetch.in_threads(fetchers, THREADS)
            with engine().begin() as connection:
                fetch.save(connection, fetchers)
        except sa.exc.SQLAlchemyError as error:
            logs.warning("spare", source=source, problem=describe(error))
