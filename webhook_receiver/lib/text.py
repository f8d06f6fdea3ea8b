"""Text from outside, made safe to index, print and put in a URL."""

import hashlib
import json
import re
from urllib.parse import quote


def decode(raw: bytes) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    return raw.decode(json.detect_encoding(raw), "surrogatepass")


def as_text(raw: bytes) -> str:
    """For showing bytes that may not be text at all."""
    return raw.decode(json.detect_encoding(raw), "backslashreplace")


def encode(text: str) -> bytes:
    """UTF-8 that lets half a surrogate pair through, as in an SMS cut in the middle of an emoji."""
    return text.encode("utf-8", "surrogatepass")


def digest(*parts: str | bytes) -> str:
    """A hash of several values. Each is prefixed with its length, so they cannot run together."""
    hash = hashlib.sha256()
    for part in parts:
        raw = encode(part) if isinstance(part, str) else part
        hash.update(b"%d:" % len(raw))
        hash.update(raw)
    return hash.hexdigest()


def short(text: str) -> str:
    """The text itself, or a unique stand-in where it is too long for a database index."""
    return text if len(text) <= 120 else f"{text[:56]}…{digest(text)}"


def clip(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def printable(text: str, keep: str = "") -> str:
    """Spell out control characters, so that text cannot forge a line or drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


def path_segment(text: str) -> str:
    return text.replace(".", "%2E") if text in (".", "..") else quote(encode(text), safe="")


def words(name: str) -> list[str]:
    """`orders/create`, `customer_deleted` and `chatMessage.sent`, as lower-case words."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z0-9]+|[A-Z]+(?![a-z])", name)]


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
