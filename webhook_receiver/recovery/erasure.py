"""Erasing a person: one resource with what belongs to it and what names it, or whatever holds some text.

Every body of the source is read, because an event that was never fetched is in no index.
"""

import json
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple
from urllib.parse import unquote

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.lib import logs
from webhook_receiver.lib.batcher import batched
from webhook_receiver.lib.text import as_text
from webhook_receiver.provider import provider_of
from webhook_receiver.store import naming, refusals, replay, resources, states
from webhook_receiver.store.database import engine, transaction
from webhook_receiver.store.events import Filter
from webhook_receiver.store.naming import Naming
from webhook_receiver.store.resources import Name
from webhook_receiver.tables import DISCARDED, Row, tables
from webhook_receiver.values import Delivery, Refusal


class Refused(NamedTuple):
    """A refusal that is to be erased."""

    id: int
    others: list[Any]  # the payloads in its batch that do not
    signed: bool  # when it came, or by today's secrets


@dataclass
class Findings:
    source: Source
    names: set[Name]
    events: list[tuple[int, str]] = field(default_factory=list)  # id and state
    refusals: list[Refused] = field(default_factory=list)
    unreadable: list[int] = field(default_factory=list)  # refusals that cannot be parsed, and hold the id somewhere


def find(source: Source, type: str, id: str) -> Findings:
    target = Name.at(source, type, id)
    found = Findings(source, {target, *resources.owned_by(target)})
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


def find_text(source: Source, text: str) -> Findings:
    """In any letter case, and however JSON or a URL would spell it."""

    events = tables().events

    def holds(*values: object) -> bool:
        whole = "\n".join(as_text(value) if isinstance(value, bytes) else str(value or "") for value in values)
        return any(_folded(text) in _folded(spelling) for spelling in (whole, _unescaped(whole), unquote(whole)))

    found, copies = Findings(source, set()), tables().resources.c
    for row in _rows(source, copies.key, copies.type, copies.id, sa.type_coerce(copies.data, sa.Text).label("text")):
        if holds(row.id, row.text):
            name = Name.at(source, row.type, row.id)
            found.names.update([name, *resources.owned_by(name)])
    for event in _rows(source, *events.c["id", "state", "key", "subject", "body", "origin", "history", "calls"]):
        if event.state != DISCARDED and holds(*event[2:]):
            found.events.append((event.id, event.state))
    for refusal in _refusals(source):
        if holds(refusal.body, refusal.url, *refusal.headers.values()):
            payloads = [each for each, _ in _items(source, refusal) if not isinstance(each, Exception)]
            others = [each for each in payloads if not holds(json.dumps(each), refusal.url, *refusal.headers.values())]
            others = others if len(others) < len(payloads) else []  # it is in a part that cannot be told apart
            found.refusals.append(Refused(refusal.id, others, refusal.signed or _verifies(source, refusal)))
    return found


def erase(found: Findings, type: str | None) -> None:
    """In one transaction, so that one which breaks off leaves all of it to be found again."""
    with transaction() as connection:
        for some in batched((id for id, _ in found.events), replay.BATCH):  # first, as a worker locks them
            states.discard(connection, Filter(ids=some).conditions())
        for refusal in found.refusals:
            body = provider_of(found.source).unparse(refusal.others) if refusal.others else None
            refusals.redact(connection, refusal.id, body, refusal.signed)
        resources.erase(connection, found.names)
    # Neither its id nor the text, which may be a phone number or an email address.
    tally = {"resources": len(found.names), "events": len(found.events), "refusals": len(found.refusals)}
    logs.info("erase", source=found.source, type=type, **tally)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text.casefold())


def _unescaped(text: str) -> str:
    plain = re.sub(r'(?<!\\)\\++(?:u([0-9a-fA-F]{4})|(["/]))', lambda match: match[2] or chr(int(match[1], 16)), text)
    return plain.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _events(source: Source) -> Iterator[Row]:
    events = tables().events
    rows = _rows(source, *events.c["id", "provider", "source", "type", "state", "body"])
    return (row for row in rows if row.state != DISCARDED)


def _rows(source: Source, key: sa.ColumnElement[Any], *more: sa.ColumnElement[Any]) -> Iterator[Row]:
    """A page at a time, with no connection held between pages."""
    query = sa.select(key, *more).where(key.table.c.provider == source.provider, key.table.c.source == source.name)
    after: sa.ColumnElement[bool] = sa.true()
    while True:
        with engine().connect() as connection:
            if not (page := connection.execute(query.where(after).order_by(key).limit(100)).all()):
                return
        yield from page
        after = key > page[-1][0]


def _refusals(source: Source) -> Iterator[Row]:
    for summary in refusals.recent(None):
        ours = (summary.provider, summary.source) == (source.provider, source.name)
        if ours and (row := refusals.get(summary.id)) and row.body is not None:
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
