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
    """The input is not usable JSON. The message continues a sentence about the input, and never quotes it."""


def loads(raw: bytes) -> Any:
    """Parse one JSON value, in UTF-8, UTF-16 or UTF-32. Raise Unreadable for anything else."""
    text = _text(raw)
    value, end = _read(text, _skip_space(text, 0))
    _expect_end(text, end)
    if isinstance(value, Unreadable):
        raise value
    return value


def items(raw: bytes) -> Iterator[tuple[bytes, Any]]:
    """Yield each member of an array with its own bytes, or the one value that is not an array.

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
        more = text.startswith(",", position)
        if more:
            position = _skip_space(text, position + 1)
    if not text.startswith("]", position):
        raise Unreadable(f"is not JSON (expecting ',' or ']' at character {position})")
    _expect_end(text, position + 1)


def dig(value: Any, *path: str) -> Any:
    """Return value[a][b]..., or None as soon as the shape is not as expected."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def dig_text(value: Any, *path: str) -> str | None:
    """Return the id or name at that path, as text. Only strings and integers count."""
    found = dig(value, *path)
    if type(found) not in (str, int) or found == "":  # isinstance would take True for an integer.
        return None
    return str(found)


def _finite(text: str) -> float:
    number = float(text)
    if not math.isfinite(number):
        raise Unreadable("holds NaN or an infinite number")
    return number


_STRICT = json.JSONDecoder(parse_float=_finite, parse_constant=_finite)
# The lenient decoder only finds where a value ends. It converts no number, so none can make it fail.
_LENIENT = json.JSONDecoder(parse_float=len, parse_int=len)
_BRACKETS_OR_STRING = re.compile(r'(?P<opening>[\[{]+)|(?P<closing>[\]}]+)|"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_SPACE = re.compile(r"[^ \t\r\n]|\Z")
_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep"


def _read(text: str, start: int, depth: int = 0) -> tuple[Any, int]:
    """Return the value at `start`, inside `depth` arrays, and where it ends.

    A value that is JSON but cannot be used is returned as an Unreadable. If its end cannot be found, that is raised.
    """
    try:
        value, end = _decode(text, start)
    except json.JSONDecodeError as error:
        raise Unreadable(f"is not JSON ({error.msg}: line {error.lineno}, column {error.colno})") from None
    except RecursionError:
        if depth == 0:
            raise Unreadable(_TOO_DEEP) from None
        return Unreadable(_TOO_DEEP), _end_of_brackets(text, start)
    # Counting brackets is quick, and most values have too few to be worth measuring.
    brackets = text.count("[", start, end) + text.count("{", start, end)
    if depth + brackets > MAX_DEPTH and depth + _depth(value) > MAX_DEPTH:
        return Unreadable(_TOO_DEEP), end
    return value, end


def _decode(text: str, start: int) -> tuple[Any, int]:
    """Decode one value. One that holds an unusable number comes back as an Unreadable."""
    try:
        return _STRICT.raw_decode(text, start)
    except json.JSONDecodeError:
        raise
    except Unreadable as error:
        problem = error
    except ValueError:
        problem = Unreadable(f"holds an integer of more than {MAX_DIGITS} digits")
    _, end = _LENIENT.raw_decode(text, start)
    return problem, end


def _end_of_brackets(text: str, start: int) -> int:
    """Find the end of a value that is too deep to decode, by matching its brackets outside strings."""
    depth = 0
    for token in _BRACKETS_OR_STRING.finditer(text, start):
        if token["opening"]:
            depth += len(token["opening"])
        elif token["closing"]:
            if len(token["closing"]) >= depth:
                return token.start() + depth
            depth -= len(token["closing"])
    raise Unreadable(_TOO_DEEP)


def _depth(value: Any) -> int:
    """Count the levels of arrays and objects, without recursion."""
    depth = 0
    level = [value]
    while containers := [node for node in level if isinstance(node, dict | list)]:
        depth += 1
        level = []
        for node in containers:
            level.extend(node.values() if isinstance(node, dict) else node)
    return depth


def _text(raw: bytes) -> str:
    try:
        return decode(raw)
    except UnicodeDecodeError as error:
        raise Unreadable(f"is not UTF-8 or UTF-16 text (byte {error.start}); it may be Latin-1") from None


def _skip_space(text: str, position: int) -> int:
    match = _NOT_SPACE.search(text, position)
    return match.start() if match else position


def _expect_end(text: str, position: int) -> None:
    if _skip_space(text, position) < len(text):
        raise Unreadable(f"is not JSON (more text follows at character {position})")
