"""HANDLER_TIMEOUT, twice over: an exception, and for code that ignores it or a fetch, the end of the process."""

import faulthandler
import signal
from collections.abc import Iterator
from contextlib import contextmanager

from webhook_receiver.context import settings
from webhook_receiver.store.database import while_locked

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
    """This works even while Python is stuck in C code, or in another thread. One covers a whole job."""
    try:
        restart()
        with while_locked(restart):  # waiting for SQLite's one write lock is the fault of whoever holds it
            yield
    finally:
        faulthandler.cancel_dump_traceback_later()


def restart() -> None:
    faulthandler.dump_traceback_later(settings().handler_timeout + GRACE_SECONDS, exit=True, file=2)
    if signal.getitimer(signal.ITIMER_REAL)[0]:
        signal.setitimer(signal.ITIMER_REAL, settings().handler_timeout)


def _interrupt(*_: object) -> None:
    raise HandlerTimeout(f"still running after HANDLER_TIMEOUT ({settings().handler_timeout:g} s)")
