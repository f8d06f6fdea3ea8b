"""A thread beside each RQ job. It renews the lease, and releases the events that a slow handler keeps waiting."""

import math
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Self

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.context import in_this_app, settings
from webhook_receiver.lib import logs
from webhook_receiver.store import states
from webhook_receiver.store.database import describe, engine, transaction
from webhook_receiver.store.dispatch import dispatch
from webhook_receiver.tables import Row
from webhook_receiver.values import Json

TIME_SLICE = 1  # Seconds for which an RQ job goes on starting handlers. Its other events are then left to others.
TICK = 0.1


class Heartbeat:
    """Keeps a claim alive for the length of a `with` block, and releases it at the end.

    If the block raises, the claim is left to the caller, which decides whether an event is to blame.
    """

    def __init__(self, source: Source, claimed: Sequence[Row]) -> None:
        self._calls: dict[int, list[Json]] = {}  # the API calls made for each event that has not started, by id
        self._source = source
        self._claimed = claimed
        self._running: Row | None = None  # the event whose handlers were started last
        self._slice_ends = math.inf
        self._starting = threading.Lock()  # Keeps an event from being started and released at the same moment.
        self._has_released_others = False
        self._ended = threading.Event()
        self._thread = threading.Thread(target=in_this_app(self._beat), daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self._ended.set()
        self._thread.join()
        if not error_type:
            self._release(self._claimed)

    def keep_calls(self, calls: Mapping[int, list[Json]]) -> None:
        """Note each event's API calls, by its id. If it is released without having started, they are stored with it."""
        self._calls.update(calls)

    def begin_time_slice(self) -> None:
        """Start the time in which handlers may be started."""
        self._slice_ends = time.monotonic() + TIME_SLICE

    def try_start(self, event: Row) -> bool:
        """Mark the event as the one that is running, and return True; or return False if the time slice is over."""
        with self._starting:
            if time.monotonic() > self._slice_ends:
                return False
            self._running = event
            self._calls.pop(event.id, None)
        return True

    def _beat(self) -> None:
        renew_every = min(settings().lease_seconds / 4, 2)
        renewed_at = time.monotonic()
        has_warned = False
        while not self._ended.wait(TICK):
            try:
                if time.monotonic() > renewed_at + renew_every:
                    with transaction() as connection:
                        states.renew(connection, self._claimed)
                    renewed_at = time.monotonic()
                if time.monotonic() > self._slice_ends and not self._has_released_others:
                    self._release_others()
            except sa.exc.SQLAlchemyError as error:
                if not has_warned:
                    logs.warning("heartbeat", problem=describe(error))
                has_warned = True

    def _release_others(self) -> None:
        """Release every event but the one that is running, and queue them for other processes."""
        with self._starting:  # The slice has ended, so no event starts once this lock has been had.
            running = self._running
        others = [event for event in self._claimed if event is not running]
        if running and others:
            self._release(others)
            self._claimed = [running]
            dispatch(self._source)
        self._has_released_others = True

    def _release(self, events: Sequence[Row]) -> None:
        with engine().begin() as connection:
            states.release(connection, events, self._calls)
