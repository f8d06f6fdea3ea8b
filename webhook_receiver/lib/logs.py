"""Logs as lines of key=value, and exceptions for whatever tracks them."""

import json
import logging
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from traceback import format_exception

from flask import current_app, got_request_exception

from webhook_receiver.lib.secrecy import forget_locals
from webhook_receiver.lib.text import clip, printable

logger = logging.getLogger("receiver")
exceptions = logging.getLogger("receiver_exceptions")  # not a child of the first: it leads to the root logger alone
exceptions.addHandler(logging.NullHandler())  # or Python would print them, and they may quote a payload
_PLAIN = re.compile(r"[\w.,:/@+-]{1,200}", re.ASCII)


def configure() -> None:
    """Print our lines on standard error, and nowhere else."""
    if logger.handlers:
        return
    formatter = logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


def log(level: int, what: str, **fields: object) -> None:
    _write(level, _line(what, fields))


info, warning = partial(log, logging.INFO), partial(log, logging.WARNING)


def report(what: str, error: BaseException, redact: Callable[[str], str], **fields: object) -> None:
    """Hand an exception to the root logger's handlers, and to a tracker such as Sentry."""
    forget_locals(error, redact)
    exc_info = type(error), error, error.__traceback__
    record = exceptions.makeRecord(exceptions.name, logging.ERROR, __file__, 0, _line(what, fields), (), exc_info)
    record.exc_text = redact("".join(format_exception(error)).rstrip())  # what a formatter will print
    exceptions.disabled = False
    exceptions.handle(record)
    with suppress(Exception):  # trackers that do not read logs listen for this, and some expect a request
        got_request_exception.send(current_app._get_current_object(), exception=error)  # type: ignore[attr-defined]


def traceback(what: str, error: BaseException, redact: Callable[[str], str], **fields: object) -> None:
    """Report it, and print it too: indented, so that its message cannot pass for a line of ours."""
    report(what, error, redact, **fields)
    lines = redact("".join(format_exception(error))).splitlines()
    _write(logging.ERROR, "\n  ".join([_line(what, fields), *(printable(clip(line, 500)) for line in lines)]))


def span_of(ids: list[int]) -> str | None:
    return None if not ids else str(ids[0]) if len(ids) == 1 else f"{ids[0]}..{ids[-1]}"


def _write(level: int, text: str) -> None:
    logger.disabled = False  # dictConfig switches off every logger that it is not told of
    logger.log(level, text)


def _line(what: str, fields: dict[str, object]) -> str:
    return " ".join([what, *(f"{name}={_quote(str(v))}" for name, v in fields.items() if v is not None)])


def _quote(value: str) -> str:
    return value if _PLAIN.fullmatch(value) else json.dumps(clip(value, 300))
