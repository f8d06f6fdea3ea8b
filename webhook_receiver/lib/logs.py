"""Logs as lines of key=value, and exceptions for whatever tracks them."""

import json
import logging
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from traceback import format_exception

from flask import current_app, got_request_exception

from webhook_receiver.lib.secrecy import forget_locals
from webhook_receiver.lib.text import clip, printable

logger = logging.getLogger("receiver")
# Exceptions may quote a payload, so they reach only the root logger's handlers. Their logger is therefore no child
# of "receiver", and has a NullHandler, without which Python would print them.
exceptions = logging.getLogger("receiver_exceptions")
exceptions.addHandler(logging.NullHandler())
_NEEDS_NO_QUOTES = re.compile(r"[\w.,:/@+-]{1,200}", re.ASCII)


def configure() -> None:
    """Print our lines on standard error, and nowhere else, unless the logger has a handler already."""
    if not logger.handlers:
        _use(logging.StreamHandler())


def send_to(file: Path) -> None:
    """Append our lines to a file, in place of wherever they went before."""
    for handler in list(logger.handlers):
        logger.removeHandler(handler)
    _use(logging.FileHandler(file, encoding="utf-8"))


def log(level: int, what: str, **fields: object) -> None:
    """Write one line: `what`, and then key=value for each field that is not None."""
    _write(level, _line(what, fields))


def info(what: str, **fields: object) -> None:
    """Write one line at the level INFO."""
    log(logging.INFO, what, **fields)


def warning(what: str, **fields: object) -> None:
    """Write one line at the level WARNING."""
    log(logging.WARNING, what, **fields)


def report(what: str, error: BaseException, redact: Callable[[str], str], **fields: object) -> None:
    """Hand an exception to the root logger's handlers, and to a tracker such as Sentry."""
    forget_locals(error, redact)
    exc_info = (type(error), error, error.__traceback__)
    record = exceptions.makeRecord(exceptions.name, logging.ERROR, __file__, 0, _line(what, fields), (), exc_info)
    record.exc_text = redact("".join(format_exception(error)).rstrip())  # A formatter prints this as it is.
    exceptions.disabled = False  # dictConfig switches off every logger that it is not told of.
    exceptions.handle(record)
    # Trackers that do not read logs listen for Flask's signal. Some of them fail outside a request.
    with suppress(Exception):
        got_request_exception.send(current_app._get_current_object(), exception=error)  # type: ignore[attr-defined]


def traceback(what: str, error: BaseException, redact: Callable[[str], str], **fields: object) -> None:
    """Report an exception, and log its traceback too. That is indented, so that it cannot pass for a line of ours."""
    report(what, error, redact, **fields)
    text = redact("".join(format_exception(error)))
    lines = [printable(clip(line, 500)) for line in text.splitlines()]
    _write(logging.ERROR, "\n  ".join([_line(what, fields), *lines]))


def span_of(ids: list[int]) -> str | None:
    """Return ids as a field's value: "7" for one, "7..9" for several, and None for none."""
    if not ids:
        return None
    if len(ids) == 1:
        return str(ids[0])
    return f"{ids[0]}..{ids[-1]}"


def _use(handler: logging.Handler) -> None:
    formatter = logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler.setFormatter(formatter)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


def _write(level: int, text: str) -> None:
    logger.disabled = False  # dictConfig switches off every logger that it is not told of.
    logger.log(level, text)


def _line(what: str, fields: dict[str, object]) -> str:
    pairs = [f"{name}={_quote(str(value))}" for name, value in fields.items() if value is not None]
    return " ".join([what, *pairs])


def _quote(value: str) -> str:
    if _NEEDS_NO_QUOTES.fullmatch(value):
        return value
    return json.dumps(clip(value, 300))
