"""A thread beside each job. It renews the lease, and hands back the events that a slow handler keeps waiting."""

import threading
import time
from collections.abc import Iterator, Sequence
from typing import Self

import sqlalchemy as sa
from flask import current_app
from flask.ctx import AppContext

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.lib import logs
from webhook_receiver.store import states
from webhook_receiver.store.database import describe, engine, transaction
from webhook_receiver.store.dispatch import dispatch
from webhook_receiver.tables import Row
from webhook_receiver.values import Json
from webhook_receiver.worker import time_limit

TIME_SLICE = 1  # seconds for which a job goes on starting handlers
TICK = 0.1


class Heartbeat:
    def __init__(self, source: Source, claimed: Sequence[Row]) -> None:
        self._source, self._claimed = source, claimed
        self._running: int | None = None  # the event whose handlers were started last
        self._calls: dict[int, list[Json]] = {}  # of those whose handlers have not started
        self._slice_ends, self._choosing, self._ended = float("inf"), threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._beat, args=[current_app.app_context()], daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._ended.set()
        self._thread.join()
        if not failure:
            self._release(self._claimed)

    def for_one_slice(self, ready: Sequence[Fetched]) -> Iterator[Fetched]:
        """After it, the rest are left for other processes to take."""
        time_limit.restart()
        self._calls = {fetched.event.id: fetched.calls for fetched in ready}
        self._slice_ends = time.monotonic() + TIME_SLICE
        for fetched in ready:
            with self._choosing:
                if time.monotonic() > self._slice_ends:
                    return
                self._running = fetched.event.id
                del self._calls[self._running]
            yield fetched

    def _release(self, events: Sequence[Row]) -> None:
        with engine().begin() as connection:
            states.release(connection, events, self._calls)

    def _hand_back(self) -> None:
        with self._choosing:  # no handler starts after this
            others = [event for event in self._claimed if event.id != self._running]
        if others:
            self._release(others)
            self._claimed = [event for event in self._claimed if event.id == self._running] or others
            dispatch(self._source)

    def _beat(self, context: AppContext) -> None:
        with context:
            renewed, handed_back, complained = time.monotonic(), False, False
            while not self._ended.wait(TICK):
                try:
                    if time.monotonic() > renewed + min(settings().lease_seconds / 4, 2):
                        with transaction() as connection:
                            states.renew(connection, self._claimed)
                        renewed = time.monotonic()
                    if not handed_back and time.monotonic() > self._slice_ends:
                        self._hand_back()
                        handed_back = True
                except sa.exc.SQLAlchemyError as error:
                    if not complained:
                        logs.warning("heartbeat", problem=describe(error))
                    complained = True
