"""Trying a refused delivery again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from werkzeug.exceptions import HTTPException

from webhook_receiver import inbox
from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib import logs
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.provider import provider_of
from webhook_receiver.store import intake, refusals
from webhook_receiver.store.verdict import Verdict
from webhook_receiver.tables import Row
from webhook_receiver.values import Delivery, Refusal


def as_delivered(refusal: Row, source: Source | None = None) -> Delivery | None:
    """Return a refusal's request, or None if its body was not kept or its source is gone.

    The source is as today's settings have it, unless one is given.
    """
    source = source or settings().sources.get((refusal.provider, refusal.source))
    if not source or refusal.body is None:
        return None
    return Delivery(source, refusal.body, refusal.headers, refusal.received_at, refusal.url or "")


def if_over_https(delivery: Delivery) -> Delivery | None:
    """Return the same request with an https URL, if it came over http and verifies that way."""
    if not delivery.url.startswith("http:"):
        return None
    secure = replace(delivery, url="https:" + delivery.url.removeprefix("http:"))
    try:
        provider_of(delivery.source).verify(secure)
    except Refusal:
        return None
    return secure


@sealed()
def retry(refusal: Row, ignore_age: bool = False) -> tuple[bool, str]:
    """Judge a refusal again, with today's secrets and its age as of arrival, and store the events that pass.

    Return whether all of it got in, and a report for the operator.
    """
    delivery = as_delivered(refusal)
    if not delivery:
        return False, "Still refused: its body was too large to keep or was erased, or its source no longer exists."
    verified = ""
    if not refusal.signed:
        delivery = if_over_https(delivery) or delivery
    elif refusal.redacted:
        verified = "its signature, before part of it was erased"
    try:
        verdict = inbox.judge(provider_of(delivery.source), delivery, not ignore_age, verified)
    except HTTPException:  # The provider answered by itself, as it does a challenge. Nobody waits for that now.
        refusals.forget([refusal.id])
        return True, "It holds no events."

    same_fault = any(again.reason == refusal.reason for again in verdict.refusals)
    if not verdict.verified or (same_fault and not verdict.events):
        return False, _report(verdict, 0)

    # A different fault is kept as a new refusal, in place of this one. But a partly erased refusal must stay
    # itself, because a new one made from its body could never be verified.
    stays = same_fault or (refusal.redacted and bool(verdict.refusals))
    ids = intake.save(replace(verdict, verified=f"{verdict.verified}, when retried", keep=not stays))
    if not stays:
        refusals.forget([refusal.id])
    if verdict.events:
        logs.info("admit", source=delivery.source, refusal=refusal.id, count=len(ids), events=logs.span_of(ids))
    return not verdict.refusals, _report(verdict, len(ids))


def retry_each(ids: Sequence[int] = (), ignore_age: bool = False) -> Iterator[tuple[int, bool, str]]:
    """Retry these refusals or, with none named, all that are kept, oldest first. Yield each id with its result."""
    if not ids:
        ids = [summary.id for summary in reversed(refusals.recent(None))]
    for id in ids:
        if refusal := refusals.get(id):  # They are loaded one at a time, since a body can be 10 MiB.
            admitted, report = retry(refusal, ignore_age)
            yield id, admitted, report


def _report(verdict: Verdict, accepted: int) -> str:
    sentences = []
    if verdict.events:
        sentences.append(f"{accepted} accepted, {len(verdict.events) - accepted} already stored.")
    if verdict.refusals:
        sentences.append(f"Still refused: {verdict.refusals[0].detail}")
    return " ".join(sentences) or "It holds no events."
