"""Erasing a person: one resource, or whatever holds some text, with all that goes with it.

Two kinds of resource go with an erased one:

- What it *owns*, as a provider's `fetch` says. That is the person's own, so the events that name it go too.
- What is *reached through* it, as `Provider.resource_types` says. That may be shared, as an employer is by
  colleagues. So only its stored copy goes, and other people's events about it stay.

Every body of the source is read, because an event that was never fetched is in no index.
"""

import json
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import unquote

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.lib import logs
from webhook_receiver.lib.batcher import batched
from webhook_receiver.lib.strict_json import dig_text
from webhook_receiver.lib.text import as_text, words
from webhook_receiver.provider import provider_of
from webhook_receiver.recovery.retry import as_delivered
from webhook_receiver.store import jobs, naming, refusals, replay, resources, states
from webhook_receiver.store.database import engine, transaction
from webhook_receiver.store.events import Filter
from webhook_receiver.store.naming import Naming
from webhook_receiver.store.resources import Name
from webhook_receiver.tables import DISCARDED, Row, tables
from webhook_receiver.values import Delivery, Refusal

PAGE = 100  # rows that are read at a time
# A run of backslashes, as in JSON inside JSON, and then the code of a character, a quote or a slash.
JSON_ESCAPE = re.compile(r'(?<!\\)\\++(?:u(?P<code>[0-9a-fA-F]{4})|(?P<character>["/]))')


class Refused(NamedTuple):
    """A refusal that is to be erased."""

    id: int
    others: list[Any]
    """The payloads in its batch that are other people's, and stay."""
    signed: bool
    """Whether its signature was right when it came, or is right by today's secrets."""


@dataclass
class Findings:
    """All that one erasure would take."""

    source: Source
    names: set[Name] = field(default_factory=set)
    """The resources, whether or not a copy of each is stored."""
    events: list[tuple[int, str]] = field(default_factory=list)
    """Each event's id and state."""
    jobs: list[tuple[int, str]] = field(default_factory=list)
    """Each job's id and state."""
    refusals: list[Refused] = field(default_factory=list)
    unreadable: list[int] = field(default_factory=list)
    """The refusals that hold the id somewhere, but cannot be parsed. These are only pointed out."""


def find(source: Source, type: str, id: str) -> Findings:
    """Find a resource, what goes with it, and the events and refusals that name it or anything that it owns."""
    target = Name.at(source, type, id)
    theirs = {target, *resources.owned_by(target)}
    for named in _all_namings(source):
        theirs.update(name for name, owner in named.asked.items() if owner == target)

    found = Findings(source, set(theirs))
    for event in _events(source):
        named = naming.of_event(event)
        if theirs & named.all():
            found.events.append((event.id, event.state))
            found.names.update(named.kept)  # These were copied from the body that is to go.
    for refusal, delivery in _refusals(source):
        items = _items(delivery)
        others = [payload for payload, named in items if not theirs & named.all()]
        understood = bool(items) and all(named.all() for _, named in items)
        if len(others) < len(items):
            found.refusals.append(_refused(refusal, delivery, _readable(others)))
        elif not understood and id in as_text(delivery.body):
            found.unreadable.append(refusal.id)
    found.jobs = _jobs(found, theirs)
    found.names |= _reached_through(source, found.names)
    return found


def find_text(source: Source, text: str) -> Findings:
    """Find the resources, events and refusals that hold some text, and what goes with those resources."""
    found = Findings(source)
    copies = tables().resources.c
    for copy in _rows(source, copies.key, copies.type, copies.id, sa.type_coerce(copies.data, sa.Text).label("text")):
        if _holds(text, copy.id, copy.text):
            name = Name.at(source, copy.type, copy.id)
            found.names.update([name, *resources.owned_by(name)])
    theirs = set(found.names)
    found.names |= _reached_through(source, found.names)

    events = tables().events.c
    for event in _rows(source, *events["id", "state", "key", "subject", "body", "origin", "history", "calls"]):
        searched = event.key, event.subject, event.body, event.origin, event.history, event.calls
        if event.state != DISCARDED and _holds(text, *searched):
            found.events.append((event.id, event.state))
    found.jobs = _jobs(found, theirs, text)

    for refusal, delivery in _refusals(source):
        request = delivery.url, *delivery.headers.values()
        if _holds(text, delivery.body, *request):
            payloads = _readable(payload for payload, _ in _items(delivery))
            others = [payload for payload in payloads if not _holds(text, json.dumps(payload), *request)]
            if len(others) == len(payloads):  # The text is in no payload that can be read, so the whole body goes.
                others = []
            found.refusals.append(_refused(refusal, delivery, others))
    return found


def erase(found: Findings, type: str | None) -> None:
    """Erase what was found. It is one transaction, so an erasure that breaks off leaves all to be found again."""
    with transaction() as connection:
        # The events come first, because that is the order in which a worker takes its locks.
        for ids in batched((id for id, _ in found.events + found.jobs), replay.BATCH):
            states.discard(connection, Filter(ids=ids).conditions())
        for refusal in found.refusals:
            body = provider_of(found.source).unparse(refusal.others) if refusal.others else None
            refusals.redact(connection, refusal.id, body, refusal.signed)
        resources.erase(connection, found.names)
    # The log gets neither the id nor the text, since either may be a phone number or an email address.
    tally = {"resources": len(found.names), "events": len(found.events), "refusals": len(found.refusals)}
    logs.info("erase", source=found.source, type=type, **tally)


def _jobs(found: Findings, theirs: set[Name], text: str = "") -> list[tuple[int, str]]:
    """Return the jobs whose event was found or named one of these resources, and those that hold the text."""
    event_ids = {id for id, _ in found.events}
    keys = {name.key for name in theirs}
    matching = []
    for job in jobs.from_source(found.source):
        its_event = json.loads(job.origin)["job_of"]
        is_theirs = its_event["id"] in event_ids or not keys.isdisjoint(its_event["resources"])
        if is_theirs or (text and _holds(text, job.body, job.history)):
            matching.append((job.id, job.state))
    return matching


def _reached_through(source: Source, names: set[Name]) -> set[Name]:
    """Return what is reached through any of these resources, in any number of steps.

    No table records that. The stored events show it best, and the copies show it when the events have been pruned.
    """
    parent_types = provider_of(source).resource_types
    reached: set[Name] = set()
    parents = names
    while parents := {name for name in parents if name.type in parent_types.values()}:
        children = {*_children_by_events(source, parents), *_children_by_copies(source, parents)}
        parents = children - reached
        reached |= children
    return reached


def _children_by_events(source: Source, parents: set[Name]) -> Iterator[Name]:
    """Yield what an event's `fetch` asks for after one of these resources, if its type is reached through that."""
    parent_types = provider_of(source).resource_types
    for event in _events(source):
        latest: dict[str | None, Name] = {}  # of each type
        for name in naming.of_event(event).asked:
            if latest.get(parent_types.get(name.type)) in parents:
                yield name
            latest[name.type] = name


def _children_by_copies(source: Source, parents: set[Name]) -> Iterator[Name]:
    """Yield what is reached through these resources, as far as their ids and their stored copies show."""
    parent_types = provider_of(source).resource_types
    for parent in parents:
        for type, parent_type in parent_types.items():
            if parent_type == parent.type and (child := _child(source, parent, type)):
                yield child


def _child(source: Source, parent: Name, type: str) -> Name | None:
    """Return the resource of this type that is reached through the parent, if a stored copy shows which it is."""
    namesake = Name.at(source, type, parent.id)
    copies = resources.look_up(parent, namesake)

    # The parent may have a field for it, such as `company`, `company_id` or `companyId`.
    data = copies[parent.key].data if parent.key in copies else None
    if isinstance(data, dict):
        for key in data:
            if words(key) in (words(type), [*words(type), "id"]):
                id = dig_text(data, key) or dig_text(data, key, "id")
                return Name.at(source, type, id) if id else None

    # A file, or a part that is named after the parent as `record_pdf` is, is stored under the parent's id.
    # Any other resource with that id may be a stranger's.
    is_file = namesake.key in copies and copies[namesake.key].has_file
    if is_file or set(words(parent.type)) <= set(words(type)):
        return namesake
    return None


def _holds(text: str, *values: object) -> bool:
    """Whether any value holds the text, in any letter case, and however JSON or a URL would spell it."""
    whole = "\n".join(map(_text_of, values))
    sought = _folded(text)
    return any(sought in _folded(spelling) for spelling in (whole, _unescaped(whole), unquote(whole)))


def _text_of(value: object) -> str:
    if isinstance(value, bytes):
        return as_text(value)
    return str(value or "")


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text.casefold())


def _unescaped(text: str) -> str:
    """Return the text with JSON's escapes turned back into characters."""
    plain = JSON_ESCAPE.sub(lambda match: match["character"] or chr(int(match["code"], 16)), text)
    # JSON escapes an emoji as two surrogates. Going through UTF-16 joins them.
    return plain.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _all_namings(source: Source) -> Iterator[Naming]:
    """Yield what each of the source's events names, and each payload in its refusals."""
    for event in _events(source):
        yield naming.of_event(event)
    for _, delivery in _refusals(source):
        for _, named in _items(delivery):
            yield named


def _events(source: Source) -> Iterator[Row]:
    for event in _rows(source, *tables().events.c["id", "provider", "source", "type", "state", "body"]):
        if event.state != DISCARDED:
            yield event


def _rows(source: Source, key: sa.ColumnElement[Any], *more: sa.ColumnElement[Any]) -> Iterator[Row]:
    """Yield these columns of all the source's rows in one table. No connection is held between pages."""
    columns = key.table.c
    first_page = (
        sa.select(key, *more)
        .where(columns.provider == source.provider, columns.source == source.name)
        .order_by(key)
        .limit(PAGE)
    )
    query = first_page
    while True:
        with engine().connect() as connection:
            page = connection.execute(query).all()
        if not page:
            return
        yield from page
        query = first_page.where(key > page[-1][0])


def _refusals(source: Source) -> Iterator[tuple[Row, Delivery]]:
    """Yield each of the source's refusals whose body is kept, with its request."""
    for summary in refusals.recent(None):
        if (summary.provider, summary.source) != (source.provider, source.name):
            continue
        refusal = refusals.get(summary.id)
        if refusal and (delivery := as_delivered(refusal, source)):
            yield refusal, delivery


def _items(delivery: Delivery) -> list[tuple[Any, Naming]]:
    """Return each payload in a refused request, with what it names. Anyone may have sent it, so any error may come."""
    provider = provider_of(delivery.source)
    items = []
    with suppress(Exception):
        for _, payload in provider.split(delivery.body):
            type = ""
            with suppress(Exception):
                type = provider.read(payload, delivery).type
            items.append((payload, naming.of_payload(delivery.source, type, payload)))
    return items


def _readable(payloads: Iterable[Any]) -> list[Any]:
    """Leave out the items of a batch that could not be parsed, for which `split` gives the error as the payload."""
    return [payload for payload in payloads if not isinstance(payload, Exception)]


def _refused(refusal: Row, delivery: Delivery, others: list[Any]) -> Refused:
    return Refused(refusal.id, others, signed=refusal.signed or _verifies(delivery))


def _verifies(delivery: Delivery) -> bool:
    if not delivery.source.secrets:  # The source is no longer set up.
        return False
    try:
        return bool(provider_of(delivery.source).verify(delivery))
    except Refusal:
        return False
