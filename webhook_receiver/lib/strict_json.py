"""JSON from outside. Whatever is read here can be written back as strict JSON."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from webhook_receiver.lib.text import decode, encode

MAX_DEPTH = 200
MAX_DIGITS = 4300  # Python's own limit on integers read from text


class Unreadable(ValueError):
    """Says why, as the end of a sentence about the input, and never quotes it."""


def loads(raw: bytes) -> Any:
    text = _text(raw)
    value, end = _read(text, _skip_space(text, 0))
    _expect_end(text, end)
    if isinstance(value, Unreadable):
        raise value
    return value


def items(raw: bytes) -> Iterator[tuple[bytes, Any]]:
    """Each member of an array with its own bytes, or the one value that is not an array.

    Members are read one by one, so the caller can stop early. One that cannot be
    used comes as an Unreadable in place of its value, and the rest still follow.
    """
    text = _text(raw)
    position = _skip_space(text, 0)
    if not text.startswith("[", position):
        yield raw, loads(raw)
        return
    position = _skip_space(text, position + 1)
    more = not text.startswith("]", position)
    while more:
        value, end = _read(text, position, depth=1)
        yield encode(text[position:end]), value
        position = _skip_space(text, end)
        if more := text.startswith(",", position):
            position = _skip_space(text, position + 1)
    if not text.startswith("]", position):
        raise Unreadable(f"is not JSON (expecting ',' or ']' at character {position})")
    _expect_end(text, position + 1)


def dig(value: Any, *path: str) -> Any:
    """value[a][b]..., or None as soon as the shape is not as expected."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def dig_text(value: Any, *path: str) -> str | None:
    """An id or a name at that path, as text. Only strings and integers count."""
    found = dig(value, *path)
    return str(found) if type(found) in (str, int) and found != "" else None


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise Unreadable("holds NaN or an infinite number")
    return number


_STRICT = json.JSONDecoder(parse_float=_finite, parse_constant=_finite)
_LENIENT = json.JSONDecoder(parse_float=len, parse_int=len)  # only finds where a value ends
_SPACE = re.compile(r"[^ \t\r\n]|\Z")
_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep"


def _read(text: str, start: int, depth: int = 0) -> tuple[Any, int]:
    try:
        try:
            value, end = _STRICT.raw_decode(text, start)
        except ValueError as error:
            too_long = Unreadable(f"holds an integer of more than {MAX_DIGITS} digits")
            return error if isinstance(error, Unreadable) else too_long, _LENIENT.raw_decode(text, start)[1]
    except json.JSONDecodeError as error:
        raise Unreadable(f"is not JSON ({error.msg}: line {error.lineno}, column {error.colno})") from None
    except RecursionError:
        if depth == 0:
            raise Unreadable(_TOO_DEEP) from None
        return Unreadable(_TOO_DEEP), _end_of_brackets(text, start)
    brackets = text.count("[", start, end) + text.count("{", start, end)
    if depth + brackets > MAX_DEPTH and depth + _depth(value) > MAX_DEPTH:
        return Unreadable(_TOO_DEEP), end
    return value, end


def _end_of_brackets(text: str, start: int) -> int:
    depth = 0
    for token in re.compile(r'([\[{]+)|([\]}]+)|"(?:[^"\\]++|\\.)*+"?', re.DOTALL).finditer(text, start):
        if token[2] and len(token[2]) >= depth:
            return token.start() + depth
        depth += len(token[1] or "") - len(token[2] or "")
    raise Unreadable(_TOO_DEEP)


def _depth(value: Any) -> int:
    depth, level = 0, [value]
    while level := [node for node in level if isinstance(node, dict | list)]:
        depth += 1
        level = [child for node in level for child in (node.values() if isinstance(node, dict) else node)]
    return depth


def _text(raw: bytes) -> str:
    try:
        return decode(raw)
    except UnicodeDecodeError as error:
        raise Unreadable(f"is not UTF-8 or UTF-16 text (byte {error.start}); it may be Latin-1") from None


def _skip_space(text: str, position: int) -> int:
    match = _SPACE.search(text, position)
    return match.start() if match else position


def _expect_end(text: str, position: int) -> None:
    if _skip_space(text, position) < len(text):
        raise Unreadable(f"is not JSON (more text follows at character {position})")
