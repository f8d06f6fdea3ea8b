"""Error trackers send the local variables of each frame in a traceback. These empty the frames that hold a secret."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@contextmanager
def sealed() -> Iterator[None]:
    """Around a call that handles secrets. Whatever it raises comes without the local variables from inside it."""
    try:
        yield
    except BaseException as error:
        forget_locals(error)
        raise


def forget_locals(error: BaseException, redact: Callable[[str], str] | None = None) -> None:
    """Of every frame that has ended; or, given `redact`, of those in which it finds something."""
    errors, seen = [error], set()
    while errors:
        if id(each := errors.pop()) in seen:
            continue
        seen.add(id(each))
        errors += filter(
            None, [each.__cause__, each.__context__, *(each.exceptions if isinstance(each, BaseExceptionGroup) else ())]
        )
        for frame, _ in traceback.walk_tb(each.__traceback__):
            if not redact or any(redact(text) != text for text in map(_shown, list(frame.f_locals.values()))):
                with suppress(RuntimeError):  # it is still running
                    frame.clear()


def _shown(value: object) -> str:
    with suppress(Exception):
        return repr(value)
    return ""
