"""HANDLER_TIMEOUT, twice over: an exception, and for a handler that ignores it, the end of the process."""

import faulthandler
import signal
from collections.abc import Iterator
from contextlib import contextmanager

from webhook_receiver.config import settings

GRACE_SECONDS = 3


class HandlerTimeout(BaseException):
    """Not an Exception, so that a handler's `except Exception` lets it through."""


@contextmanager
def interrupting() -> Iterator[None]:
    signal.signal(signal.SIGALRM, _interrupt)
    signal.setitimer(signal.ITIMER_REAL, settings().handler_timeout)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


@contextmanager
def exiting() -> Iterator[None]:
    """This works even while Python is stuck in C code. It costs a thread, so one covers a whole claim."""
    faulthandler.dump_traceback_later(settings().handler_timeout + GRACE_SECONDS, exit=True)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()


def restart() -> None:
    """Time spent waiting for SQLite's one write lock is the fault of whoever holds it."""
    faulthandler.dump_traceback_later(settings().handler_timeout + GRACE_SECONDS, exit=True)
    if signal.getitimer(signal.ITIMER_REAL)[0]:
        signal.setitimer(signal.ITIMER_REAL, settings().handler_timeout)


def _interrupt(*_: object) -> None:
    raise HandlerTimeout(f"still running after HANDLER_TIMEOUT ({settings().handler_timeout:g} s)")
