"""Times. All are in UTC and say so."""

import time
from datetime import UTC, datetime
from typing import Any


def now() -> datetime:
    return datetime.now(UTC)


def parse(value: object) -> datetime | None:
    """A datetime or an ISO 8601 time, taken as UTC if it names no zone. None for anything else."""
    try:
        moment = datetime.fromisoformat(value.strip().upper()) if isinstance(value, str) else value
        if isinstance(moment, datetime):
            return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        pass
    return None


def from_unix(seconds: Any) -> datetime | None:
    """Seconds since 1970, as a number or as text. None for anything else."""
    try:
        return datetime.fromtimestamp(float(seconds), UTC)
    except (TypeError, ValueError, OverflowError, OSError):
        return None


def iso(moment: datetime, precision: str = "milliseconds") -> str:
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")


def ms_since(started: float) -> int:
    """`started` is a reading of time.monotonic()."""
    return round((time.monotonic() - started) * 1000)


def span(seconds: float) -> str:
    """A length of time as a person would say it."""
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"
