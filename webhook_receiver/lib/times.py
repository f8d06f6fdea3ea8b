"""Reading and writing times. Each datetime that is returned here is in UTC, with its zone set."""

import time
from datetime import UTC, datetime
from typing import Any


def now() -> datetime:
    """Return the present time."""
    return datetime.now(UTC)


def parse(value: object) -> datetime | None:
    """Read a datetime or an ISO 8601 time, taken as UTC if it names no zone. Return None for anything else."""
    try:
        if isinstance(value, str):
            value = datetime.fromisoformat(value.strip().upper())
        if not isinstance(value, datetime):
            return None
        if value.tzinfo is None:
            return value.replace(tzinfo=UTC)
        return value.astimezone(UTC)
    except (ValueError, OverflowError):
        return None


def from_unix(seconds: Any) -> datetime | None:
    """Read seconds since 1970, as a number or as text. Return None for anything else."""
    try:
        return datetime.fromtimestamp(float(seconds), UTC)
    except (TypeError, ValueError, OverflowError, OSError):
        return None


def iso(moment: datetime, precision: str = "milliseconds") -> str:
    """Write a time in ISO 8601, with Z for UTC. `precision` is a `timespec` of datetime.isoformat."""
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")


def ms_since(started: float) -> int:
    """Return the milliseconds since a reading of time.monotonic()."""
    return round((time.monotonic() - started) * 1000)


def span(seconds: float) -> str:
    """Write a length of time as a person would say it, such as 90 s or 3 hours."""
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"
