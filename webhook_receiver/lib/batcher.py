"""Grouping work, so that many threads can share one trip to the database."""

import contextvars
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from itertools import islice
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

IDLE_SECONDS = 0.1  # After this long with nothing to do, a batcher's thread ends.


class Batcher(Generic[Item, Result]):
    """Passes whatever was submitted during the last call of `work` to the next one, as a list.

    Nothing waits for a group to fill. `work` must be one transaction: if it raises, each
    item is tried again alone, so that one item's fault fails no other. It runs in a thread
    of its own, with the context variables that entering `context` sets. That thread ends when
    it is idle, so that it never keeps an app and its connections from being freed.
    """

    def __init__(self, context: AbstractContextManager[object], work: Callable[[list[Item]], list[Result]]) -> None:
        self._context = context
        self._work = work
        self._waiting: queue.SimpleQueue[tuple[Item, Future[Result]]] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._starting_or_ending = threading.Lock()
        self._variables: contextvars.Context | None = None  # What `context` has set, for each thread in turn.

    def submit(self, item: Item, unless_waiting: int = 1000) -> Future[Result]:
        """Queue an item, and return its future result. That fails at once if `unless_waiting` items are queued."""
        future: Future[Result] = Future()
        if self._waiting.qsize() >= unless_waiting:
            future.set_exception(TimeoutError("the database is not keeping up"))
            return future
        with self._starting_or_ending:
            self._waiting.put((item, future))
            if not (self._thread and self._thread.is_alive()):  # No thread survives a fork.
                self._thread = threading.Thread(target=self._run, name="batcher", daemon=True)
                self._thread.start()
        return future

    def _run(self) -> None:
        if self._variables is None:
            self._variables = contextvars.Context()
            self._variables.run(self._context.__enter__)
        while first := self._next_or_end():
            self._variables.run(self._serve_waiting, first)

    def _next_or_end(self) -> tuple[Item, Future[Result]] | None:
        """Wait for an item. If none comes soon, give up this thread's place and return None."""
        with suppress(queue.Empty):
            return self._waiting.get(timeout=IDLE_SECONDS)
        with self._starting_or_ending:
            if not self._waiting.empty():
                return self._waiting.get()
            self._thread = None
            return None

    def _serve_waiting(self, first: tuple[Item, Future[Result]]) -> None:
        group = [first]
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
