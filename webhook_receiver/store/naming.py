"""Which resources an event names. That is found by running its provider's `fetch` with no API behind it."""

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
        self.asked: dict[Name, Name | None] = {}  # what was asked for, in order, each with its owner
        self.kept: dict[Name, Json] = {}  # the data of those that came in the body
        self.mentioned: set[Name] = set()

    def get(
        self, type: str, id: str, url: str, wrapper: str = "", owner: Ref | None = None, id_field: str = ""
    ) -> Json | None:
        """Note the resource, and return its stored copy, so that `fetch` can go on to what that leads to."""
        name = self._note(type, id, owner)
        row = resources.look_up(name).get(name.key)
        return row.data if row else None

    def download(self, type: str, id: str, url: str, owner: Ref | None = None) -> None:
        """Note the resource."""
        self._note(type, id, owner)

    def keep(self, type: str, id: str, data: Json, owner: Ref | None = None) -> None:
        """Note the resource and its data. If a body holds it twice, the first is taken for the full one."""
        if Name.at(self.source, type, id) not in self.asked:
            name = self._note(type, id, owner)
            self.kept[name] = data

    def mention(self, type: str, id: str) -> None:
        """Note that the event names the resource."""
        self.mentioned.add(self._name(type, id))

    def erase(self, type: str, id: str) -> None:
        """Note that the event names the resource, and erase nothing."""
        self.mention(type, id)

    def forget(self, type: str, id: str) -> None:
        """Note that the event names the resource, and drop nothing."""
        self.mention(type, id)

    def all(self) -> set[Name]:
        """Return everything that the event names: what was asked for, the owners of those, and what was mentioned."""
        owners = {owner for owner in self.asked.values() if owner}
        return {*self.asked, *owners, *self.mentioned}

    def _note(self, type: str, id: str, owner: Ref | None) -> Name:
        name = self._name(type, id)
        if owner:
            self.asked[name] = self._name(*owner)
        else:
            self.asked.setdefault(name, None)
        return name

    def _name(self, type: str, id: str) -> Name:
        if not (isinstance(type, str) and isinstance(id, str)):
            raise TypeError("A resource's type and id must be text")
        return Name.at(self.source, type, id)


def of_payload(source: Source, type: str, payload: Any) -> Naming:
    """Find what a payload names, as far as its provider's code gets with it."""
    naming = Naming(source)
    with suppress(Exception):  # The provider may have been removed, or its `fetch` may not expect None for an answer.
        provider_of(source).fetch(type, payload, naming)
    with suppress(Exception):  # A delete fetches nothing, so only its changes name what it is about.
        event = provider_of(source).read(payload, Delivery(source, b"", {}, times.now()))
        for change in event.changes:
            naming.mention(change.type, change.id)
    return naming


def of_event(event: Row) -> Naming:
    """Find what a stored event names."""
    source = source_of(event.provider, event.source)
    return of_payload(source, event.type, payload_of(event))


def payload_of(event: Row) -> Any:
    """Return a stored event's payload, or None if it cannot be parsed. With no provider, it is read as JSON."""
    provider = providers().get(event.provider) or Provider()
    try:
        return provider.payload(bytes(event.body))
    except Exception:  # The event's page must still open, to show the raw body.
        return None


def source_of(provider: str, name: str) -> Source:
    """Return the source; or, if it is no longer set up, enough of one to name its resources."""
    return settings().sources.get((provider, name)) or blank_source(provider, name)
