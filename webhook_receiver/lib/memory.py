"""Keeping many large values within a small process."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from tempfile import TemporaryFile
from typing import IO, NamedTuple

from webhook_receiver.lib.streams import SMALL


class Blob(NamedTuple):
    size: int
    read: Callable[[], bytes]


class Spool:
    """Holds small values in memory, and the others in one temporary file that lasts as long as they do."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, content: bytes) -> Blob:
        if len(content) <= SMALL:
            return Blob(len(content), partial(bytes, content))
        with self._lock:
            self._file = self._file or TemporaryFile()  # noqa: SIM115
            start = self._file.tell()
            self._file.write(content)
            self._file.flush()
        return Blob(len(content), partial(self._read, self._file.fileno(), len(content), start))

    def _read(self, *where: int) -> bytes:
        return os.pread(*where)

    def __del__(self) -> None:
        if self._file:
            self._file.close()


class Allowance:
    """So many bytes, shared between threads. One that wants more than there is waits until it is alone."""

    def __init__(self, size: int) -> None:
        self._size, self._used, self._changed = size, 0, threading.Condition()

    @contextmanager
    def taking(self, size: int) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._used or self._used + size <= self._size)
            self._used += size
        try:
            yield
        finally:
            with self._changed:
                self._used -= size
                self._changed.notify_all()
