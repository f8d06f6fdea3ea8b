"""Trying a refused delivery again."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from werkzeug.exceptions import HTTPException

from webhook_receiver import inbox
from webhook_receiver.context import settings
from webhook_receiver.lib import logs
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.provider import provider_of
from webhook_receiver.store import intake, refusals
from webhook_receiver.tables import Row
from webhook_receiver.values import Delivery, Refusal


def as_delivered(rejection: Row) -> Delivery | None:
    """The kept request under today's settings. None if its source is gone or its body was not kept."""
    source = settings().sources.get((rejection.provider, rejection.source))
    if not source or rejection.body is None:
        return None
    return Delivery(source, rejection.body, rejection.headers, rejection.received_at, rejection.url or "")


def if_over_https(delivery: Delivery) -> Delivery | None:
    """The same request with an https URL, if that is what makes it verify."""
    if delivery.url.startswith("http:"):
        with suppress(Refusal):
            provider_of(delivery.source).verify(secure := replace(delivery, url="https" + delivery.url[4:]))
            return secure
    return None


@sealed()
def retry(rejection: Row, ignore_age: bool = False) -> tuple[bool, str]:
    """Judge it again with today's secrets, and its age as of arrival. Says whether all of it got in."""
    if not (delivery := as_delivered(rejection)):
        return False, "Still refused: its body was too large to keep or was erased, or its source no longer exists."
    delivery = delivery if rejection.signed else if_over_https(delivery) or delivery
    verified = "its signature, before part of it was erased" if rejection.redacted and rejection.signed else ""
    try:
        verdict = inbox.judge(provider_of(delivery.source), delivery, not ignore_age, verified)
    except HTTPException:  # such as a challenge, which only its sender could have been answered
        refusals.forget([rejection.id])
        return True, "It holds no events."
    if not verdict.verified:
        return False, f"Still refused: {verdict.refusals[0].detail}"
    verdict.verified += ", when retried"
    same_fault = any(refusal.reason == rejection.reason for refusal in verdict.refusals)
    if same_fault and not verdict.events:
        return False, f"Still refused: {verdict.refusals[0].detail}"
    stays = same_fault or (rejection.redacted and bool(verdict.refusals))  # a copy of it could not be verified
    ids = intake.save(replace(verdict, keep=not stays))  # another fault is kept as a new refusal
    if not stays:
        refusals.forget([rejection.id])
    if verdict.events:
        logs.info("admit", source=delivery.source, refusal=rejection.id, count=len(ids), events=logs.span_of(ids))
    report = [f"{len(ids)} accepted, {len(verdict.events) - len(ids)} already stored."] if verdict.events else []
    report += [f"Still refused: {refusal.detail}" for refusal in verdict.refusals[:1]]
    return not verdict.refusals, " ".join(report) or "It holds no events."


def retry_each(ids: Sequence[int] = (), ignore_age: bool = False) -> Iterator[tuple[int, bool, str]]:
    """Retry these refusals or, with none named, all that are kept, oldest first. Yields each id with its result."""
    for id in ids or [row.id for row in reversed(refusals.recent(None))]:
        if rejection := refusals.get(id):  # one at a time, since a body can be 10 MiB
            yield id, *retry(rejection, ignore_age)
