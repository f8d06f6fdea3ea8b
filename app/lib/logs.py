"""Logs as lines of key=value."""

import json
import logging
import re
import time

from app.lib.text import clip

logger = logging.getLogger("receiver")
_PLAIN = re.compile(r"[\w.,:/@+-]{1,200}", re.ASCII)


def configure() -> None:
    if logger.handlers:
        return
    formatter = logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


def info(what: str, **fields: object) -> None:
    if logger.isEnabledFor(logging.INFO):
        logger.info(_line(what, fields))


def warning(what: str, **fields: object) -> None:
    logger.warning(_line(what, fields))


def _line(what: str, fields: dict[str, object]) -> str:
    return " ".join([what, *(f"{name}={_quote(str(v))}" for name, v in fields.items() if v is not None)])


def _quote(value: str) -> str:
    return value if _PLAIN.fullmatch(value) else json.dumps(clip(value, 300))
