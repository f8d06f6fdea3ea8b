"""Column types that behave the same on SQLite and PostgreSQL, whatever is put in them."""

import functools
import json
import re
from datetime import UTC, datetime
from typing import Any
from weakref import WeakKeyDictionary

import sqlalchemy as sa

_REFUSED = re.compile("[\\\\\x00\ud800-\udfff]")
_ESCAPED = re.compile(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4}|U[0-9a-f]{8})")
CODECS: WeakKeyDictionary[sa.Dialect, str | None] = WeakKeyDictionary()  # of databases that cannot hold all of Unicode

BigId = sa.BigInteger().with_variant(sa.Integer, "sqlite")  # SQLite numbers only INTEGER keys


class AnyText(sa.TypeDecorator[str]):
    """Any Python string. What the database would refuse, such as NUL or half an emoji, is stored escaped."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: sa.Dialect) -> str | None:
        value = value and _REFUSED.sub(lambda match: f"\\u{ord(match[0]):04x}", value)
        if value and not value.isascii() and (codec := CODECS.get(dialect)):
            return value.encode(codec, "backslashreplace").decode(codec)
        return value

    def process_result_value(self, value: str | None, dialect: sa.Dialect) -> str | None:
        return value and _ESCAPED.sub(lambda match: chr(int(match[1][1:], 16)), value)


class AnyJson(sa.TypeDecorator[Any]):
    """JSON as ASCII text. PostgreSQL's jsonb refuses the same characters."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: sa.Dialect) -> str | None:
        if isinstance(value, bytes):  # it is JSON already
            return value.decode()
        return None if value is None else json.dumps(value)

    def process_result_value(self, value: str | None, dialect: sa.Dialect) -> Any:
        return None if value is None else json.loads(value)


class UtcTime(sa.TypeDecorator[datetime]):
    """SQLite forgets the zone, and PostgreSQL answers in the session's."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def bind_processor(self, dialect: sa.Dialect) -> Any:
        # SQLite's formatting is slow, and the events of a batch all have the same times.
        return functools.lru_cache(4)(super().bind_processor(dialect) or (lambda value: value))

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))
