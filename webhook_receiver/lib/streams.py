"""Reading from a peer that may send too much."""

import ctypes
import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile

MIB = 1024 * 1024
# Two sizes above which a value waits on disk. They are low, since parsed JSON can take ten times its size.
LARGE = MIB
SMALL = 64 * 1024
_M_MMAP_THRESHOLD = -3  # from glibc's malloc.h
_CHUNK = 64 * 1024
_one_large_body = threading.RLock()


@contextmanager
def read_bounded(read: Callable[[int], bytes], limit: int, large: int = LARGE) -> Iterator[bytes | None]:
    """Yield all that `read` gives, or None if that is more than `limit` bytes.

    Large bodies arrive on disk and enter memory one at a time, for the length of the
    block. A slow peer therefore holds up nobody, and many at once do not fill memory.
    """
    head = bytearray()
    while len(head) <= large and (chunk := read(_CHUNK)):
        head += chunk
    if len(head) <= large:
        yield bytes(head)
        return
    with TemporaryFile() as spool:
        spool.write(head)
        del head
        while spool.tell() <= limit and (chunk := read(_CHUNK)):
            spool.write(chunk)
        if spool.tell() > limit:
            yield None
            return
        with _one_large_body:
            return_large_blocks()
            spool.seek(0)
            yield spool.read()


@functools.cache
def return_large_blocks() -> None:
    """Have glibc give large blocks back to the system when they are freed. With another C library, do nothing.

    Left alone, glibc keeps a freed block for the thread that used it, and we have many threads.
    """
    try:
        mallopt = ctypes.CDLL("libc.so.6").mallopt
    except (OSError, AttributeError):  # macOS has no such library. musl answers to the name, but has no mallopt.
        return
    mallopt(_M_MMAP_THRESHOLD, LARGE // 4)
