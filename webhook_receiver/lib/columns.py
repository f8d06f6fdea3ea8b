"""Column types that behave the same on SQLite and PostgreSQL, whatever is put in them."""

import json
import re
from datetime import UTC, datetime
from typing import Any
from weakref import WeakKeyDictionary

import sqlalchemy as sa

# A database refuses NUL and lone surrogates. The backslash is escaped too, so that every escape can be undone.
_REFUSED = re.compile("[\\\\\x00\ud800-\udfff]")
_ESCAPED = re.compile(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4}|U[0-9a-f]{8})")
CODECS: WeakKeyDictionary[sa.Dialect, str | None] = WeakKeyDictionary()
"""The encoding of each database that cannot hold all of Unicode."""

BigId = sa.BigInteger().with_variant(sa.Integer, "sqlite")
"""A 64-bit primary key. It is INTEGER on SQLite, which numbers no other kind of key by itself."""


class AnyText(sa.TypeDecorator[str]):
    """Any Python string. What the database would refuse, such as NUL or half an emoji, is stored escaped."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: sa.Dialect) -> str | None:
        """Escape what the database cannot hold."""
        if not value:
            return value
        value = _REFUSED.sub(lambda match: f"\\u{ord(match[0]):04x}", value)
        if not value.isascii() and (codec := CODECS.get(dialect)):
            return value.encode(codec, "backslashreplace").decode(codec)
        return value

    def process_result_value(self, value: str | None, dialect: sa.Dialect) -> str | None:
        """Undo the escapes."""
        if not value:
            return value
        return _ESCAPED.sub(lambda match: chr(int(match[1][1:], 16)), value)


class AnyJson(sa.TypeDecorator[Any]):
    """Any JSON value, stored as ASCII text. PostgreSQL's jsonb would refuse NUL and half an emoji."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: sa.Dialect) -> str | None:
        """Write a value as JSON, or None as NULL. Bytes are taken to be JSON already."""
        if isinstance(value, bytes):
            return value.decode()
        return None if value is None else json.dumps(value)

    def process_result_value(self, value: str | None, dialect: sa.Dialect) -> Any:
        """Parse the stored JSON."""
        return None if value is None else json.loads(value)


class UtcTime(sa.TypeDecorator[datetime]):
    """A time that is read back in UTC. Left alone, SQLite forgets the zone, and PostgreSQL uses the session's."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        """Convert to UTC, since SQLite stores no zone."""
        return None if value is None else value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        """Return the stored time in UTC."""
        if value is None:
            return None
        if value.tzinfo is None:
            return value.replace(tzinfo=UTC)
        return value.astimezone(UTC)
