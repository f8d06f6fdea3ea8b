"""The receiving pipeline that every provider shares.

Size, signature, parse, age, duplicate, commit, enqueue, answer. No provider is called from here.
"""

import time
from itertools import islice
from typing import Any

from flask import Response, request

from app import wire
from app.config import Source
from app.lib import strict_json, times
from app.lib.strict_json import Unreadable
from app.providers import PROVIDERS
from app.providers.base import Delivery, Incoming, Provider, Refusal
from app.store import intake
from app.store.intake import Unavailable
from app.store.verdict import Verdict

MAX_BATCH = 5000
MAX_AHEAD = 300  # seconds


def receive(provider: Provider, **route: str) -> Response:
    """The view behind every webhook route."""
    if request.method == "HEAD":  # senders and monitors probe with it
        return Response()
    started = time.monotonic()
    source = provider.find_source(request, route)
    try:
        with wire.read_body() as body:
            verdict = _judge_request(provider, source, body)
            ids = intake.save(verdict)  # drops duplicates, commits, then queues a job
    except (Unavailable, OSError) as error:  # the database, or the disk that a large body arrives on
        return wire.unavailable(source, error, started)
    return wire.answer(provider, verdict, ids, started)


def _judge_request(provider: Provider, source: Source | None, body: bytes | None) -> Verdict:
    # Size and encoding come first, so that their answers do not reveal which sources exist.
    refusal = wire.transport_refusal(body)
    if source is None:
        return Verdict(provider.name, None, refusals=[refusal or wire.UNKNOWN_SOURCE])
    delivery = Delivery(source, body or b"", wire.kept_headers(provider, source), times.now())
    return Verdict(provider.name, delivery, refusals=[refusal]) if refusal else judge(delivery)


def judge(delivery: Delivery, check_age: bool = True) -> Verdict:
    """Sort a delivery into events and refusals. This touches no database."""
    provider = PROVIDERS[delivery.source.provider]
    verdict = Verdict(provider.name, delivery)
    try:
        verdict.verified = provider.verify(delivery)
        items = _parse(provider, delivery.body)
    except Refusal as refusal:
        return Verdict(provider.name, delivery, verdict.verified, refusals=[refusal.bare()])
    for raw, payload in items:
        try:
            if isinstance(payload, Unreadable):
                raise Refusal("unreadable", f"The event {payload}.")
            event = provider.read(payload, delivery)
            if check_age and delivery.source.max_age:
                _check_age(event, delivery)
            verdict.events.append((event, raw))
        except Refusal as refusal:
            verdict.refusals.append(refusal.bare())
    return verdict


def _parse(provider: Provider, body: bytes) -> list[tuple[bytes, Any]]:
    try:
        if not provider.batches:
            return [(body, strict_json.loads(body))]
        items = list(islice(strict_json.items(body), MAX_BATCH + 1))
    except Unreadable as error:
        raise Refusal("unreadable", f"The body {error}.") from None
    if len(items) > MAX_BATCH:
        raise Refusal("too_large", f"The batch holds more than {MAX_BATCH:,} events.")
    return items


def _check_age(event: Incoming, delivery: Delivery) -> None:
    if not (sent_at := times.parse(event.sent_at)):
        raise Refusal("unreadable", "The event's time is missing, or is not an ISO 8601 time.")
    age, limit = (delivery.received_at - sent_at).total_seconds(), delivery.source.max_age
    if age > limit:
        raise Refusal("stale", f"The event is too old: {times.span(age)}, against a limit of {times.span(limit)}.")
    if -age > MAX_AHEAD:
        raise Refusal("future", f"The event's time is {times.span(-age)} ahead of this server's clock.")
