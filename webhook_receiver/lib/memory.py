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
    """A value in a Spool: its size in bytes, and a function that returns it."""

    size: int
    read: Callable[[], bytes]


class Spool:
    """Holds small values in memory, and the others in one temporary file that lasts as long as they do."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, content: bytes) -> Blob:
        """Keep a value, and return the means to read it again."""
        if len(content) <= SMALL:
            return Blob(len(content), partial(bytes, content))
        with self._lock:
            if self._file is None:
                self._file = TemporaryFile()  # noqa: SIM115
            start = self._file.tell()
            self._file.write(content)
            self._file.flush()
        return Blob(len(content), partial(self._read, self._file.fileno(), len(content), start))

    def _read(self, descriptor: int, size: int, start: int) -> bytes:
        """Read a value back. As a method, it keeps the Spool alive, and its file open, for as long as any Blob is."""
        return os.pread(descriptor, size, start)

    def __del__(self) -> None:
        if self._file:
            self._file.close()


class Allowance:
    """A number of bytes that threads share. A thread that wants more than the whole waits until it is alone."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._used = 0
        self._changed = threading.Condition()

    @contextmanager
    def taking(self, size: int) -> Iterator[None]:
        """Wait until `size` bytes are free, and hold them for the length of the block."""
        with self._changed:
            self._changed.wait_for(lambda: not self._used or self._used + size <= self._size)
            self._used += size
        try:
            yield
        finally:
            with self._changed:
                self._used -= size
                self._changed.notify_all()
