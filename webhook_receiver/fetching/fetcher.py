"""What one event may ask for, given its handlers' needs."""

import json
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import replace

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.fetching.api import Api, ApiError
from webhook_receiver.fetching.calls import Call, Calls
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.handlers import Needs
from webhook_receiver.lib import times
from webhook_receiver.lib.memory import Allowance
from webhook_receiver.lib.streams import MIB, SMALL
from webhook_receiver.lib.text import short
from webhook_receiver.provider import provider_of
from webhook_receiver.store.naming import Naming
from webhook_receiver.store.resources import Copy, Name, Tombstone
from webhook_receiver.tables import Row
from webhook_receiver.values import Json, Ref

LASTING = (403, 404, 410)
_parsed = Allowance(3 * MIB)  # of large replies, which a provider's `fetch` may hold until it returns


class Fetcher(Naming):
    """The `Resources` that a provider's `fetch` is given in the worker. It stores nothing."""

    def __init__(self, source: Source, event: Row, calls: Calls, needs: Needs, prefetch: bool = False) -> None:
        super().__init__(source)
        self._event, self._calls, self._provider = event, calls, provider_of(source)
        self._needs = needs and needs | {via for type in needs for via in self._reached_through(type)}
        self._api = Api(self._provider, source, prefetch)
        self._result = Fetched(event, calls=self._api.calls)
        self._found: dict[Name, Copy] = {}
        self._new: dict[Name, Copy] = {}
        self._tried: set[Future[Copy]] = set()  # replies that were errors
        # Calls that failed earlier in this attempt, before the event was paused or handed back.
        self._failed = {call["resource"]: call for call in event.calls or () if "resource" in call and not calls.afresh}
        self._holding: ExitStack | None = None

    def run(self) -> Fetched:
        result = self._result
        self._ask_provider()
        if self._needs and result.skipped and not self._provider.resource_types:
            # This provider does not say what is reached through what, so a need that went unmet may lie further on.
            unmet = self._needs - {name.type for name in self.asked}
            if unmet or (result.error and not self._tried):
                self._needs, result.skipped = None, False
                self._ask_provider()
        if self._needs == frozenset():
            result.error = None  # what nobody needs cannot fail an event
        result.copies = [self._found[name] for name in self.asked if name in self._found]
        result.new_copies = [replace(copy, owner=self.asked[name]) for name, copy in self._new.items()]
        result.places = dict.fromkeys(self.all(), -1) | {name: place for place, name in enumerate(self.asked)}
        return result

    def get(
        self, type: str, id: str, url: str, wrapper: str = "", owner: Ref | None = None, id_field: str = ""
    ) -> Json | None:
        copy = self._obtain(self._note(type, id, owner), lambda: (self._api.resource(url, wrapper, id_field), None))
        if copy and copy.data.size > SMALL and not self._holding:
            self._holding = ExitStack()
            self._holding.enter_context(_parsed.taking(copy.data.size))
        return json.loads(copy.data.read()) if copy else None

    def download(self, type: str, id: str, url: str, owner: Ref | None = None) -> None:
        def call() -> tuple[Json, bytes]:
            pdf = self._api.pdf(url)
            return {"content_type": "application/pdf", "size": len(pdf)}, pdf

        self._obtain(self._note(type, id, owner), call)

    def keep(self, type: str, id: str, data: Json, owner: Ref | None = None) -> None:
        if (name := self._note(type, id, owner)) not in self._found:
            text = self._calls.spool.put(json.dumps(data).encode())
            self._found[name] = Copy(name, text, self._event.received_at)
            if self.source.prefetch or self._is_needed(name):
                self._new[name] = self._found[name]

    def erase(self, type: str, id: str) -> None:
        self._result.tombstones.append(Tombstone.of(self._name(type, id), "delete", times.now(), None))

    def forget(self, type: str, id: str) -> None:
        self._result.forgotten.append(self._name(type, id))

    def _ask_provider(self) -> None:
        try:
            self._provider.fetch(self._event.type, self._provider.payload(bytes(self._event.body)), self)
            self._result.error = None
        except BaseException as error:  # it runs in a thread, where even sys.exit() would go unheard
            self._result.error = error
        if self._holding:
            self._holding.close()
            self._holding = None

    def _obtain(self, name: Name, call: Call) -> Copy | None:
        if not self.source.can_call_api:
            return None
        if not self._is_needed(name):
            self._result.skipped = self.source.prefetch
            return None
        if self._calls.is_deleted(name, *filter(None, [self.asked[name]])):
            self._found.pop(name, None)
            self._new.pop(name, None)
            return None
        if copy := self._calls.stored(name, self._event):
            if self.asked[name] and not self._calls.has_owner(name):
                self._new[name] = copy
        elif copy := self._call_unless_dispensable(name, call):
            self._new[name] = copy
        if copy:
            self._found[name] = copy
        return copy

    def _call_unless_dispensable(self, name: Name, call: Call) -> Copy | None:
        try:
            return self._call(name, call)
        except ApiError as error:
            last_try = self._event.attempts >= min(2, len(settings().retry_schedule))
            if self._is_main(name) or not (self._api.prefetch or (error.status in LASTING and last_try)):
                raise
            self._result.notes.append(f"The handlers got no {name.type}: {error}.")
            return None

    def _call(self, name: Name, call: Call) -> Copy:
        if failed := self._failed.pop(name.key, None):
            raise ApiError(failed["error"], failed["status"])
        before = len(self._api.calls)
        reply = self._calls.reply(name, self._api, call, self._tried)
        if error := reply.exception():
            self._tried.add(reply)
            if isinstance(error, ApiError) and self._api.calls[before:]:
                self._api.calls[-1] |= {"resource": name.key, "error": str(error)}
        return reply.result()

    def _is_needed(self, name: Name) -> bool:
        return self._needs is None or name.type in self._needs

    def _is_main(self, name: Name) -> bool:
        """The event's subject; for an event with none, the first that it asks for; or what the provider says."""
        subject = self._event.subject
        first = next((each for each in self.asked if not subject or short(each.id) == subject), None)
        return name == first or self._provider.is_main(self._event.type, name.type)

    def _reached_through(self, type: str) -> list[str]:
        via = self._provider.resource_types.get(type)
        return [via, *self._reached_through(via)] if via else []
