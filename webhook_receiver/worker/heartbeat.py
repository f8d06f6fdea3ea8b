"""A thread beside each job. It renews the lease, and hands back the events that a slow handler keeps waiting."""

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Self

import sqlalchemy as sa
from flask import current_app
from flask.ctx import AppContext

from webhook_receiver.config import Source, settings
from webhook_receiver.lib import logs
from webhook_receiver.store import states as claims
from webhook_receiver.store.database import describe
from webhook_receiver.store.dispatch import dispatch
from webhook_receiver.tables import Row
from webhook_receiver.worker.fetcher import Fetcher

TURN_SECONDS = 1  # for which a job goes on starting handlers


class Keeper:
    def __init__(self, source: Source, claimed: Sequence[Row]) -> None:
        self._source, self._claimed = source, claimed
        self._waiting: deque[Fetcher] = deque()  # for their handlers
        self._ended, self._turn_ends = threading.Event(), float("inf")
        self._thread = threading.Thread(target=self._keep, args=[current_app.app_context()], daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()

    def one_by_one(self, fetched: Sequence[Fetcher]) -> Iterator[Fetcher]:
        """For one turn. After it, the rest are left for other processes to take."""
        self._waiting, self._turn_ends = deque(fetched), time.monotonic() + TURN_SECONDS
        while time.monotonic() < self._turn_ends and (fetcher := next(self._emptying(), None)):
            yield fetcher

    def _emptying(self) -> Iterator[Fetcher]:
        """Both threads may do this at once, and each event goes to only one."""
        with suppress(IndexError):
            while True:
                yield self._waiting.popleft()

    def _keep(self, context: AppContext) -> None:
        with context:
            renewed = time.monotonic()
            while not self._ended.wait(0.1):
                try:
                    if self._waiting and time.monotonic() > self._turn_ends:
                        claims.give_back([fetcher.event for fetcher in self._emptying()])
                        dispatch(self._source)
                    if time.monotonic() > renewed + min(settings().lease_seconds / 4, 2):
                        renewed = time.monotonic()
                        claims.renew(self._claimed)
                except sa.exc.SQLAlchemyError as error:
                    logs.warning("renew", problem=describe(error))
