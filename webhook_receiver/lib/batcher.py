"""Grouping work, so that many threads can share one trip to the database."""

import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager
from itertools import islice
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Batcher(Generic[Item, Result]):
    """Passes whatever was submitted during the last call of `work` to the next one, as a list.

    Nothing waits for a group to fill. `work` must be one transaction: if it raises, each
    item is tried again alone, so that one item's fault fails no other. It runs in a thread
    of its own, inside `context`.
    """

    def __init__(self, context: AbstractContextManager[object], work: Callable[[list[Item]], list[Result]]) -> None:
        self._context = context
        self._work = work
        self._waiting: queue.SimpleQueue[tuple[Item, Future[Result]]] = queue.SimpleQueue()
        self._started = threading.Lock()

    def submit(self, item: Item, unless_waiting: int = 1000) -> Future[Result]:
        """Queue an item, and return its future result. That fails at once if `unless_waiting` items are queued."""
        # The thread starts on first use, because threads do not survive a fork. Only one caller ever gets the lock.
        if self._started.acquire(blocking=False):
            threading.Thread(target=self._run, name="batcher", daemon=True).start()
        future: Future[Result] = Future()
        if self._waiting.qsize() < unless_waiting:
            self._waiting.put((item, future))
        else:
            future.set_exception(TimeoutError("the database is not keeping up"))
        return future

    def _run(self) -> None:
        with self._context:
            while True:
                self._serve_waiting()

    def _serve_waiting(self) -> None:
        group = [self._waiting.get()]
        group += [self._waiting.get() for _ in range(self._waiting.qsize())]
        group = [(item, future) for item, future in group if future.set_running_or_notify_cancel()]
        if not group:
            return
        try:
            results = self._work([item for item, _ in group])
        except Exception:
            for item, future in group:
                self._serve_alone(item, future)
        else:
            for (_, future), result in zip(group, results, strict=True):
                future.set_result(result)

    def _serve_alone(self, item: Item, future: Future[Result]) -> None:
        try:
            future.set_result(self._work([item])[0])
        except Exception as error:
            future.set_exception(error)


def batched(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    """Yield the items in lists of `size` at most. Python 3.11 has no itertools.batched."""
    rest = iter(items)
    while some := list(islice(rest, size)):
        yield some
