"""Gets the resources that one event's handlers need, with as few API calls as it can."""

import json
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import islice

from webhook_receiver.api import Api, ApiError
from webhook_receiver.config import Source, settings
from webhook_receiver.contract.provider import provider_of
from webhook_receiver.contract.values import Json, Ref
from webhook_receiver.handlers import Needs, Resource
from webhook_receiver.lib import times
from webhook_receiver.lib.streams import LARGE
from webhook_receiver.lib.text import short, words
from webhook_receiver.store import resources
from webhook_receiver.store.naming import Naming
from webhook_receiver.store.resources import Copy, Mark, Name
from webhook_receiver.tables import Row

Call = Callable[[], tuple[Json, bytes | None]]
LASTING = (403, 404, 410)
_one_reader = threading.Lock()  # a stored copy may be large, and SQLite loads it even to measure it


@dataclass
class Shared:
    """What the events of one job share. All were received before it began, so any of its calls serves them all."""

    newest_id: int
    store_now: Callable[["Fetcher", Copy], None] | None = None  # for a reply too large to hold
    afresh: bool = False  # whether to pass over the stored copies
    stored: dict[Name, Row | None] = field(default_factory=dict)  # as the job found them
    replies: dict[Name, Future[Copy | None]] = field(default_factory=dict)  # None for one that was stored at once

    def look_up(self, names: Iterable[Name]) -> None:
        if new := list(islice((name for name in names if name not in self.stored), 1000)):
            with _one_reader:
                rows = resources.look_up(*new, only_small=True)
            self.stored.update({name: rows.get(name.key) for name in new})


class Fetcher(Naming):
    """The `Resources` that a provider's `fetch` is given in the worker. It gathers; fetch.py saves."""

    def __init__(self, source: Source, event: Row, shared: Shared, needs: Needs, spare: bool = False) -> None:
        super().__init__(source)
        self.event, self.shared, self.provider = event, shared, provider_of(source)
        self.needs = needs and needs | {via for type in needs for via in self._reached_through(type)}
        self.api = Api(self.provider, source, spare)
        self.found: dict[Name, Copy | None] = {}  # None for one that is too large to hold until the handlers run
        self.to_store: dict[Name, Copy] = {}
        self.marks: list[Mark] = []
        self.notes: list[str] = []
        self.skipped = False  # whether a call was left out because no handler needs it
        self.error: BaseException | None = None
        self.started = time.monotonic()
        self._just_stored: Json | None = None
        self._failed: set[Future[Copy | None]] = set()

    def run(self) -> "Fetcher":
        self._ask_provider()
        if self.needs and self.skipped and not self.provider.resource_types:
            # This provider does not say what is reached through what, so a need that went unmet may lie further on.
            unmet = self.needs - {name.type for name in self.asked}
            if unmet or (self.error and not self._failed):
                self.needs, self.skipped = None, False
                self._ask_provider()
        if self.needs is not None and not self.needs:
            self.error = None  # what nobody needs cannot fail an event
        return self

    def resources(self) -> list[Resource]:
        """Copies of their own, for one handler."""
        copies = {name: copy or self._stored(name) for name, copy in self.found.items()}
        in_order = filter(None, map(copies.get, self.asked))
        return [Resource(copy.name.type, copy.name.id, deepcopy(copy.data), copy.file) for copy in in_order]

    def get(
        self, type: str, id: str, url: str, wrapper: str = "", owner: Ref | None = None, id_field: str = ""
    ) -> Json | None:
        return self._obtain(self._note(type, id, owner), lambda: (self.api.resource(url, wrapper, id_field), None))

    def download(self, type: str, id: str, url: str, owner: Ref | None = None) -> None:
        def call() -> tuple[Json, bytes]:
            pdf = self.api.pdf(url)
            return {"content_type": "application/pdf", "size": len(pdf)}, pdf

        self._obtain(self._note(type, id, owner), call)

    def keep(self, type: str, id: str, data: Json, owner: Ref | None = None) -> None:
        json.dumps(data)  # what cannot be stored must fail this event now, and not the whole job later
        if (name := self._note(type, id, owner)) not in self.found:
            self.found[name] = self.to_store[name] = Copy(name, data, self.event.received_at, owner=self.asked[name])

    def erase(self, type: str, id: str) -> None:
        self.marks.append(Mark.of(self._name(type, id), "delete", times.now(), None))

    def _ask_provider(self) -> None:
        try:
            self.provider.fetch(self.event.type, self.provider.payload(bytes(self.event.body)), self)
            self.error = None
        except BaseException as error:  # it runs in a thread, where even sys.exit() would go unheard
            self.error = error

    def _obtain(self, name: Name, call: Call) -> Json | None:
        if not self.source.can_call_api:
            return None
        if self.needs is not None and name.type not in self.needs:
            self.skipped = True
            return None
        owner = self.asked[name]
        self.shared.look_up(both := [name, owner] if owner else [name])
        if any(row and row.deleted > row.created for row in map(self.shared.stored.get, both)):
            self.found.pop(name, None)
            self.to_store.pop(name, None)
            return None
        if (row := self.shared.stored[name]) and self._is_fresh(row):
            self.found[name] = None if row.has_file or row.data is None else Copy(name, row.data, row.as_of)
            if owner and not row.owner and (copy := self._stored(name)):
                self.to_store[name] = replace(copy, owner=owner)
            return self._data(name)
        try:
            copy = self._call_once(name, call)
        except ApiError as error:
            last_try = self.event.attempts >= min(2, len(settings().retry_schedule))
            if self._is_main(name) or not (self.api.spare or (error.status in LASTING and last_try)):
                raise
            self.notes.append(f"The handlers got no {name.type}: {error}.")
            return None
        self.found[name] = copy
        if copy:
            self.to_store[name] = replace(copy, owner=owner)
        return self._data(name)

    def _data(self, name: Name) -> Json | None:
        data, self._just_stored = self._just_stored, None  # reading it back would put many in memory at once
        return data or (copy.data if (copy := self.found[name] or self._stored(name)) else None)

    def _is_fresh(self, row: Row) -> bool:
        """Ids say which came first even if the clock has stepped back. Times do so for a retry or a replay."""
        after_event = row.as_of is not None and (row.serves_up_to or 0) >= self.event.id
        return after_event and not self.shared.afresh and self.event.fresh_after <= row.as_of <= times.now()

    def _call_once(self, name: Name, call: Call) -> Copy | None:
        """The first of the job's events to ask makes the call. One that asks again after an error makes another."""
        mine: Future[Copy | None] = Future()
        if (reply := self.shared.replies.setdefault(name, mine)) in self._failed:
            reply = self.shared.replies[name] = mine
        if reply is mine:
            try:
                mine.set_result(self._call(name, call))
            except Exception as error:
                mine.set_exception(error)
        if reply.exception():
            self._failed.add(reply)
        return reply.result()

    def _call(self, name: Name, call: Call) -> Copy | None:
        began = times.now()
        with ExitStack() as self.api.hold:  # only one large reply is in memory at a time
            data, file = call()
            copy = Copy(name, data, began, file, self.asked[name], self.shared.newest_id)
            if self.api.calls[-1]["bytes"] > LARGE and self.shared.store_now and not self.event.test:
                self._just_stored = data
                return self.shared.store_now(self, copy)
        return copy

    def _stored(self, name: Name) -> Copy | None:
        with _one_reader:
            if not (row := resources.look_up(name).get(name.key)) or row.data is None:
                return None
            file = resources.file(name.key) if row.has_file else None
        return Copy(name, row.data, row.as_of, file, serves_up_to=row.serves_up_to)

    def _is_main(self, name: Name) -> bool:
        """The event's subject, or a resource that its type names."""
        subject = next((each for each in self.asked if short(each.id) == self.event.subject), None)
        singular = [[word.removesuffix("s") for word in words(text)] for text in (name.type, self.event.type)]
        return name == subject or set(singular[0]) <= set(singular[1])

    def _reached_through(self, type: str) -> list[str]:
        via = self.provider.resource_types.get(type)
        return [via, *self._reached_through(via)] if via else []
