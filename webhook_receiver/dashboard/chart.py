"""The numbers behind the overview's chart of requests."""

import time
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime

from webhook_receiver.store import counts

MINUTES = 60


@dataclass
class Chart:
    """The webhook requests of the last hour. Each is counted as accepted, duplicate or refused."""

    by_minute: dict[datetime, Counter[str]]  # Every minute of the hour, oldest first.
    by_source: Counter[tuple[str, str]]  # By provider and name.

    @property
    def totals(self) -> Counter[str]:
        """The whole hour's requests of each kind."""
        return sum(self.by_minute.values(), Counter())

    @property
    def top(self) -> int:
        """The top of the scale: a round number that the busiest minute fits under, and whose half is whole."""
        peak = max(tally.total() for tally in self.by_minute.values())
        unit = 1
        while 10 * unit < peak:
            unit *= 10
        return min(step * unit for step in (2, 4, 6, 8, 10) if step * unit >= peak)


def last_hour() -> Chart:
    """Read the chart from the running totals."""
    first = int(time.time() // 60) - MINUTES + 1
    chart = Chart(by_minute={}, by_source=Counter())
    for minute in range(first, first + MINUTES):
        chart.by_minute[_start_of(minute)] = Counter()
    for key, number in counts.read("deliveries", since_minute=first).items():
        if key.minute >= first + MINUTES:  # Another machine's clock is ahead of ours.
            continue
        kind = key.label if key.label in ("accepted", "duplicate") else "refused"
        chart.by_minute[_start_of(key.minute)][kind] += number
        chart.by_source[key.provider, key.source] += number
    return chart


def _start_of(minute: int) -> datetime:
    return datetime.fromtimestamp(minute * 60, UTC)
