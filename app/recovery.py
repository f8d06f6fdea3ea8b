"""Two more ways into the inbox: trying a refusal again, and events read from a provider's own log."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from app import inbox
from app.config import Source, settings
from app.lib import times
from app.models import Row
from app.providers import PROVIDERS
from app.providers.base import Delivery, Refusal
from app.store import intake, rejections
from app.store.verdict import Verdict


def as_delivered(rejection: Row) -> Delivery | None:
    """The kept request under today's settings. None if its source is gone or its body was not kept."""
    source = settings().sources.get((rejection.provider, rejection.source))
    if not source or rejection.body is None:
        return None
    return Delivery(source, rejection.body, rejection.headers, rejection.received_at)


def retry(rejection: Row, ignore_age: bool = False) -> tuple[bool, str]:
    """Judge it again with today's secrets, and its age as of arrival. Says whether all of it got in."""
    if not (delivery := as_delivered(rejection)):
        return False, "Still refused: its body was too large to keep, or its source no longer exists."
    verdict = inbox.judge(delivery, check_age=not ignore_age)
    if not verdict.verified:
        return False, f"Still refused: {verdict.refusals[0].detail}"
    verdict.verified += ", when retried"
    same_fault = any(refusal.reason == rejection.reason for refusal in verdict.refusals)
    if same_fault and not verdict.events:
        return False, f"Still refused: {verdict.refusals[0].detail}"
    ids = intake.save(replace(verdict, keep=not same_fault))  # another fault is kept as a new refusal
    if not same_fault:
        rejections.forget(rejection.id)
    report = [f"{len(ids)} accepted, {len(verdict.events) - len(ids)} already stored."] if verdict.events else []
    report += [f"Still refused: {refusal.detail}" for refusal in verdict.refusals[:1]]
    return not verdict.refusals, " ".join(report) or "It holds no events."


def retry_each(ids: Sequence[int] = (), ignore_age: bool = False) -> Iterator[tuple[int, bool, str]]:
    """Retry these refusals or, with none named, all that are kept, oldest first. Yields each id with its result."""
    for id in ids or [row.id for row in reversed(rejections.recent(None))]:
        if rejection := rejections.get(id):  # one at a time, since a body can be 10 MiB
            yield id, *retry(rejection, ignore_age)


def backfill(source: Source, found: Iterable[tuple[Any, datetime | None]]) -> Counter[str]:
    """Store events that came from the provider's API, each given with the time it happened.

    One from before retention is skipped: we may have handled it and since forgotten.
    """
    provider, tally, now = PROVIDERS[source.provider], Counter[str](), times.now()
    delivery = Delivery(source, b"", {}, now)
    verdict = Verdict(provider.name, delivery, verified="backfill from the provider's API")
    oldest = now - timedelta(days=settings().retention_days)
    for payload, happened_at in sorted(found, key=lambda item: item[1] or oldest):
        if happened_at and happened_at < oldest:
            tally["older than retention"] += 1
            continue
        try:
            if not happened_at:
                raise Refusal("unreadable", "The event has no time.")
            verdict.events.append((provider.read(payload, delivery), json.dumps(payload).encode()))
        except Refusal:
            tally["unreadable"] += 1
    tally["added"] = len(intake.save(verdict)) if verdict.events else 0
    tally["already stored"] = len(verdict.events) - tally["added"]
    return tally
