"""Keeping secrets from error trackers, which send the local variables of each frame in a traceback."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType


@contextmanager
def sealed() -> Iterator[None]:
    """Wrap code that handles secrets. Whatever it raises comes without the local variables of the calls it made."""
    try:
        yield
    except BaseException as error:
        forget_locals(error)
        raise


def forget_locals(error: BaseException, redact: Callable[[str], str] | None = None) -> None:
    """Clear the local variables of each frame that has ended, in an error's traceback and in those chained to it.

    Given `redact`, clear only the frames in which it finds a secret.
    """
    for each in _with_chained(error):
        for frame, _ in traceback.walk_tb(each.__traceback__):
            if redact is None or _holds_a_secret(frame, redact):
                with suppress(RuntimeError):  # A frame that is still running cannot be cleared.
                    frame.clear()


def _with_chained(error: BaseException) -> Iterator[BaseException]:
    """Yield an error, and each one that caused it, came before it or is grouped in it, once."""
    waiting: list[BaseException | None] = [error]
    seen = set()
    while waiting:
        each = waiting.pop()
        if each is None or id(each) in seen:
            continue
        seen.add(id(each))
        yield each
        waiting += [each.__cause__, each.__context__]
        if isinstance(each, BaseExceptionGroup):
            waiting += each.exceptions


def _holds_a_secret(frame: FrameType, redact: Callable[[str], str]) -> bool:
    texts = map(_safe_repr, list(frame.f_locals.values()))
    return any(redact(text) != text for text in texts)


def _safe_repr(value: object) -> str:
    try:
        return repr(value)
    except Exception:
        return ""
