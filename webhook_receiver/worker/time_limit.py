"""HANDLER_TIMEOUT, enforced twice.

First an alarm raises an exception in the handler. If that is ignored, or it is a fetch's thread that hangs, the
process ends a few seconds later.
"""

import faulthandler
import signal
from collections.abc import Iterator
from contextlib import contextmanager

from webhook_receiver.context import settings
from webhook_receiver.store.database import while_locked

GRACE_SECONDS = 3
_is_interrupting = False  # Whether the alarm is ours. RQ sets one of its own around every RQ job.


class HandlerTimeout(BaseException):
    """Raised in a handler that has run too long. It is no Exception, so a handler's `except Exception` misses it."""


@contextmanager
def raise_on_timeout() -> Iterator[None]:
    """Raise HandlerTimeout in the block if it runs too long. This works only in the main thread."""
    global _is_interrupting
    signal.signal(signal.SIGALRM, _interrupt)
    _is_interrupting = True
    signal.setitimer(signal.ITIMER_REAL, settings().handler_timeout)
    try:
        yield
    finally:
        _is_interrupting = False
        signal.setitimer(signal.ITIMER_REAL, 0)


@contextmanager
def exit_on_timeout() -> Iterator[None]:
    """End the process if the block runs too long, even while Python is stuck in C code or in another thread."""
    try:
        restart()
        with while_locked(restart):  # A wait for SQLite's write lock is the fault of whoever holds it.
            yield
    finally:
        faulthandler.cancel_dump_traceback_later()


def restart() -> None:
    """Give the work in hand its whole time again, because it has made progress or is waiting for someone else."""
    seconds = settings().handler_timeout
    faulthandler.dump_traceback_later(seconds + GRACE_SECONDS, exit=True, file=2)
    if _is_interrupting:
        signal.setitimer(signal.ITIMER_REAL, seconds)


def _interrupt(*_: object) -> None:
    setting = settings().name_of("HANDLER_TIMEOUT")
    raise HandlerTimeout(f"still running after {setting} ({settings().handler_timeout:g} s)")
