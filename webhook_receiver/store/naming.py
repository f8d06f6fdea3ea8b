"""Which resources an event names, found by running its provider's `fetch` with no API behind it."""

from contextlib import suppress
from typing import Any

from webhook_receiver.config import Source, blank_source
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.provider import Provider, provider_of, providers
from webhook_receiver.store import resources
from webhook_receiver.store.resources import Name
from webhook_receiver.tables import Row
from webhook_receiver.values import Delivery, Json, Ref


class Naming:
    """A `Resources` that notes what it is asked for, and answers from the stored copies."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.asked: dict[Name, Name | None] = {}  # in order, each with its owner
        self.kept: dict[Name, Json] = {}  # those that came in the body
        self.mentioned: set[Name] = set()

    def get(
        self, type: str, id: str, url: str, wrapper: str = "", owner: Ref | None = None, id_field: str = ""
    ) -> Json | None:
        name = self._note(type, id, owner)
        return row.data if (row := resources.look_up(name).get(name.key)) else None

    def download(self, type: str, id: str, url: str, owner: Ref | None = None) -> None:
        self._note(type, id, owner)

    def keep(self, type: str, id: str, data: Json, owner: Ref | None = None) -> None:
        if Name.at(self.source, type, id) not in self.asked:  # the first is the full one
            self.kept[self._note(type, id, owner)] = data

    def mention(self, type: str, id: str) -> None:
        self.mentioned.add(self._name(type, id))

    def erase(self, type: str, id: str) -> None:
        self.mention(type, id)

    def forget(self, type: str, id: str) -> None:
        self.mention(type, id)

    def all(self) -> set[Name]:
        return {*self.asked, *filter(None, self.asked.values()), *self.mentioned}

    def _note(self, type: str, id: str, owner: Ref | None) -> Name:
        name = self._name(type, id)
        self.asked[name] = self._name(*owner) if owner else self.asked.get(name)
        return name

    def _name(self, type: str, id: str) -> Name:
        if not (isinstance(type, str) and isinstance(id, str)):
            raise TypeError("A resource's type and id must be text")
        return Name.at(self.source, type, id)


def of_payload(source: Source, type: str, payload: Any) -> Naming:
    naming = Naming(source)
    with suppress(Exception):  # its `fetch` may not expect None for an answer, or may be gone
        provider_of(source).fetch(type, payload, naming)
    with suppress(Exception):  # a delete fetches nothing
        for change in provider_of(source).read(payload, Delivery(source, b"", {}, times.now())).changes:
            naming.mention(change.type, change.id)
    return naming


def of_event(event: Row) -> Naming:
    source = source_of(event.provider, event.source)
    return of_payload(source, event.type, payload_of(event))


def payload_of(event: Row) -> Any:
    """Its provider may have been removed since, and then the body is taken for JSON."""
    provider = providers().get(event.provider) or Provider()
    try:
        return provider.payload(bytes(event.body))
    except Exception:  # the page must still open, to show the raw body
        return None


def source_of(provider: str, name: str) -> Source:
    """The source; or, if it is no longer set up, enough of one to name its resources."""
    return settings().sources.get((provider, name)) or blank_source(provider, name)
