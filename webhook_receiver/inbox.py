"""The receiving pipeline, which every provider's view calls.

Size, signature, parse, age, duplicate, commit, dispatch, answer. No provider's API is called from here.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from flask import Response
from werkzeug.exceptions import HTTPException

from webhook_receiver import sources, wire
from webhook_receiver.config import Source
from webhook_receiver.lib import times
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.lib.strict_json import Unreadable
from webhook_receiver.provider import Provider
from webhook_receiver.store import intake
from webhook_receiver.store.verdict import Verdict
from webhook_receiver.values import Delivery, Refusal

MAX_AHEAD = 300  # Seconds by which an event's time may be ahead of our clock.


def receive(provider: Provider, source: Source | None) -> Response:
    """Receive the current request for a source, and return the answer. A 200 means that its events are committed."""
    if wire.is_probe():
        return Response()
    started = time.monotonic()
    try:
        with wire.read_body() as body:
            delivery = None
            if source:
                delivery = wire.delivery(provider, source, body or b"")
            # Size and encoding come first, so that their answers do not reveal which sources exist.
            refusal = wire.transport_refusal(body)
            if delivery and not refusal:
                verdict = judge(provider, delivery)
            else:
                verdict = Verdict(provider, delivery, refusals=[refusal or wire.UNKNOWN_SOURCE])
            if not verdict.verified and not refusal and sources.is_in_doubt(provider.name, source):
                raise intake.Unavailable("its source could not be loaded")
            ids = intake.save(verdict)  # This drops duplicates, commits, and then queues an RQ job.
    except (intake.Unavailable, OSError) as error:  # The database failed, or the body did not arrive whole.
        return wire.unavailable(source, error, started)
    return wire.answer(verdict, ids, started)


@sealed()
def judge(provider: Provider, delivery: Delivery, check_age: bool = True, verified: str = "") -> Verdict:
    """Sort a delivery into events and refusals. This touches no database."""
    try:
        verdict = Verdict(provider, delivery, verified or provider.verify(delivery))
    except Refusal as refusal:
        return Verdict(provider, delivery, refusals=[refusal.bare()])
    with _noting_refusals(verdict):
        for body, payload in provider.split(delivery.body):
            with _noting_refusals(verdict):
                if isinstance(payload, Unreadable):
                    raise Refusal("unreadable", f"The event {payload}.")
                event = provider.read(payload, delivery).checked()
                if check_age and delivery.source.max_age:
                    _check_age(times.parse(event.sent_at), delivery)
                verdict.events.append((event, body))
    return verdict


def _check_age(sent_at: datetime | None, delivery: Delivery) -> None:
    if not sent_at:
        raise Refusal("unreadable", "The event's time is missing, or is not in the expected form.")
    age = (delivery.received_at - sent_at).total_seconds()
    limit = delivery.source.max_age
    if age > limit:
        raise Refusal("stale", f"The event is too old: {times.span(age)}, against a limit of {times.span(limit)}.")
    if -age > MAX_AHEAD:
        raise Refusal("future", f"The event's time is {times.span(-age)} ahead of this server's clock.")


@contextmanager
def _noting_refusals(verdict: Verdict) -> Iterator[None]:
    """Turn an error in the block into a refusal in the verdict."""
    try:
        yield
    except Refusal as refusal:
        verdict.refusals.append(refusal.bare())
    except Unreadable as error:
        verdict.refusals.append(Refusal("unreadable", f"The body {error}."))
    except HTTPException:  # The provider gives an answer of its own, as to a challenge.
        raise
    except Exception as error:  # The provider's module has a bug, so the delivery is kept until that is fixed.
        verdict.note_bug(error)
