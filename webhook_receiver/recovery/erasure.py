"""Erasing one resource, such as a person: what belongs to it, and the events and refusals that name it.

Every body of the source is read, because an event that was never fetched is in no index.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.contract.provider import provider_of
from webhook_receiver.contract.values import Delivery, Refusal
from webhook_receiver.lib import logs
from webhook_receiver.lib.text import as_text
from webhook_receiver.store import naming, rejections, replay, resources, states
from webhook_receiver.store.database import engine, forget_old_pages
from webhook_receiver.store.events import Filter
from webhook_receiver.store.naming import Naming
from webhook_receiver.store.resources import Name
from webhook_receiver.tables import DISCARDED, Row, events


class Refused(NamedTuple):
    """A refusal that names the resource."""

    id: int
    others: list[Any]  # the payloads in its batch that do not
    signed: bool  # when it came, or by today's secrets


@dataclass
class Findings:
    source: Source
    target: Name
    names: set[Name]  # the target, and what belongs to it
    events: list[tuple[int, str]] = field(default_factory=list)  # id and state
    refusals: list[Refused] = field(default_factory=list)
    unreadable: list[int] = field(default_factory=list)  # refusals that cannot be parsed, and hold the id somewhere


def find(source: Source, type: str, id: str) -> Findings:
    target = Name.at(source, type, id)
    found = Findings(source, target, {target, *resources.owned_by(target)})
    in_refusals = (named for refusal in _refusals(source) for _, named in _items(source, refusal))
    for named in chain(map(naming.of_event, _events(source)), in_refusals):
        found.names.update(name for name, owner in named.asked.items() if owner == target)

    from_bodies = set[Name]()  # stored copies of the bodies that are to go
    for event in _events(source):
        if found.names & (named := naming.of_event(event)).all():
            found.events.append((event.id, event.state))
            from_bodies.update(named.kept)
    for refusal in _refusals(source):
        items = _items(source, refusal)
        others = [payload for payload, named in items if not found.names & named.all()]
        if len(others) < len(items):
            others = [payload for payload in others if not isinstance(payload, Exception)]
            found.refusals.append(Refused(refusal.id, others, refusal.signed or _verifies(source, refusal)))
        elif not (items and all(named.all() for _, named in items)) and id in as_text(refusal.body):
            found.unreadable.append(refusal.id)
    found.names |= from_bodies
    return found


def erase(found: Findings) -> None:
    """In this order, a second run finds whatever a first that broke off has left."""
    resources.erase([found.target])  # from here on, no fetch that is under way can store it or what it owns
    for refusal in found.refusals:
        body = provider_of(found.source).unparse(refusal.others) if refusal.others else None
        rejections.redact(refusal.id, body, refusal.signed)
    ids = [id for id, _ in found.events]
    for start in range(0, len(ids), replay.BATCH):
        with engine().begin() as connection:
            states.discard(connection, Filter(ids=ids[start : start + replay.BATCH]).conditions())
    resources.erase(found.names)
    forget_old_pages()
    # Not its id, which may be a phone number or an email address.
    tally = {"resources": len(found.names), "events": len(ids), "refusals": len(found.refusals)}
    logs.info("erase", source=found.source, type=found.target.type, **tally)


def _events(source: Source) -> Iterator[Row]:
    query = sa.select(*events.c["id", "provider", "source", "type", "state", "body"]).order_by(events.c.id).limit(100)
    query = query.filter_by(provider=source.provider, source=source.name).where(events.c.state != DISCARDED)
    last = 0
    while True:
        with engine().connect() as connection:
            if not (page := connection.execute(query.where(events.c.id > last)).all()):
                return
        yield from page
        last = page[-1].id


def _refusals(source: Source) -> Iterator[Row]:
    for summary in rejections.recent(None):
        ours = (summary.provider, summary.source) == (source.provider, source.name)
        if ours and (row := rejections.get(summary.id)) and row.body is not None:
            yield row


def _items(source: Source, refusal: Row) -> list[tuple[Any, Naming]]:
    """Each payload in a refusal, with what it names. Anyone may have sent it, so anything may go wrong."""
    provider, found = provider_of(source), []
    with suppress(Exception):
        for _, payload in provider.split(refusal.body):
            type = ""
            with suppress(Exception):
                type = provider.read(payload, _delivery(source, refusal)).type
            found.append((payload, naming.of_payload(source, type, payload)))
    return found


def _verifies(source: Source, refusal: Row) -> bool:
    try:
        return bool(source.secrets and provider_of(source).verify(_delivery(source, refusal)))
    except Refusal:
        return False


def _delivery(source: Source, refusal: Row) -> Delivery:
    return Delivery(source, refusal.body, refusal.headers, refusal.received_at, refusal.url or "")
