"""Storing events that were read from a provider's own log."""

from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from webhook_receiver.config import Source, settings
from webhook_receiver.contract.provider import provider_of
from webhook_receiver.contract.values import Delivery, Refusal
from webhook_receiver.lib import times
from webhook_receiver.store import intake
from webhook_receiver.store.verdict import Verdict


class Found(NamedTuple):
    payload: Any
    happened_at: datetime | None
    headers: Mapping[str, str] = {}  # that it was sent with, by lower-case name


def backfill(source: Source, page: Iterable[tuple[Any, ...]]) -> Counter[str]:
    """Each item is a Found. One from before retention is skipped: we may have handled it and since forgotten."""
    provider, tally, now = provider_of(source), Counter[str](), times.now()
    verdict = Verdict(provider, Delivery(source, b"", {}, now), verified="backfill from the provider's API")
    oldest = now - timedelta(days=settings().retention_days)
    for found in sorted((Found(*item) for item in page), key=lambda found: found.happened_at or oldest):
        if found.happened_at and found.happened_at < oldest:
            tally["older than retention"] += 1
            continue
        try:
            if not found.happened_at:
                raise Refusal("unreadable", "The event has no time.")
            event = provider.read(found.payload, Delivery(source, b"", found.headers, now))
            verdict.events.append((event, provider.stored(found.payload)))
        except Refusal:
            tally["unreadable"] += 1
    tally["added"] = len(intake.save(verdict)) if verdict.events else 0
    tally["already stored"] = len(verdict.events) - tally["added"]
    return tally
