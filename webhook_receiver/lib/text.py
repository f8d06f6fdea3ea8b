"""Text from outside, made safe to index, print and put in a URL."""

import hashlib
import json
import re
from urllib.parse import quote


def decode(raw: bytes) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    return raw.decode(json.detect_encoding(raw), "surrogatepass")


def as_text(raw: bytes) -> str:
    """Decode bytes for display. Any that are not text are shown as escapes."""
    return raw.decode(json.detect_encoding(raw), "backslashreplace")


def encode(text: str) -> bytes:
    """Encode as UTF-8, letting half a surrogate pair through, as in an SMS cut in the middle of an emoji."""
    return text.encode("utf-8", "surrogatepass")


def digest(*parts: str | bytes) -> str:
    """Hash several values. Each is prefixed with its length, so they cannot run together."""
    hash = hashlib.sha256()
    for part in parts:
        raw = encode(part) if isinstance(part, str) else part
        hash.update(b"%d:" % len(raw))
        hash.update(raw)
    return hash.hexdigest()


def short(text: str) -> str:
    """Return the text, or its beginning and its hash where it is too long for a database index."""
    if len(text) <= 120:
        return text
    return f"{text[:56]}…{digest(text)}"


def clip(text: str, length: int) -> str:
    """Cut text to `length` characters at most, ending in an ellipsis if any were cut."""
    if len(text) <= length:
        return text
    return text[: length - 1] + "…"


def printable(text: str, keep: str = "") -> str:
    """Spell out control characters, so that text cannot forge a line or drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


def path_segment(text: str) -> str:
    """Quote text as one segment of a URL's path, so that it cannot lead to another path."""
    if text in (".", ".."):
        return text.replace(".", "%2E")
    return quote(encode(text), safe="")


def words(name: str) -> list[str]:
    """Split a name such as `orders/create`, `customer_deleted` or `chatMessage.sent` into lower-case words."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z0-9]+|[A-Z]+(?![a-z])", name)]


def plural(number: int, noun: str) -> str:
    """Return a number with its noun, as in "1 event" and "2,000 events"."""
    if number == 1:
        return f"{number} {noun}"
    return f"{number:,} {noun}s"
