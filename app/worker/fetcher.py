"""Gets one event's resources with as few API calls as it can.

A fetch that began after an event was received serves that event too, whether it is already
stored or another thread is making it now.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from weakref import WeakValueDictionary

from flask import current_app

from app.config import Source
from app.lib import times
from app.models import Row
from app.providers import PROVIDERS
from app.providers.api import Api, ApiError
from app.providers.base import Json, Ref
from app.store import resources
from app.store.resources import Copy, Mark, Name
from app.worker.claims import Claimed, Ending

Call = Callable[[], tuple[Json, bytes | None]]


@dataclass
class _Turn:
    """Lets one thread at a time call for a resource, and tells the others how the last call went."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    copy: Copy | None = None
    error: tuple[str, int | None] | None = None  # an ApiError's message and status
    failed_at: float = 0


_turns: WeakValueDictionary[Name, _Turn] = WeakValueDictionary()
_turns_lock = threading.Lock()


class Fetcher:
    """The `Resources` that a provider's `fetch` is given. It gathers; fetch.py saves."""

    def __init__(self, source: Source, event: Claimed) -> None:
        self.source, self.event, self.api = source, event, Api(PROVIDERS[source.provider], source)
        self.names: dict[Name, _Turn | None] = {}  # holding a turn keeps its copy on offer until it is stored
        self.copies: dict[Name, Copy] = {}
        self.marks: list[Mark] = []
        self.started, self.paused = time.monotonic(), False
        self.failure: Ending | None = None

    def get(self, type: str, id: str, url: str, wrapper: str = "", owner: Ref | None = None) -> Json | None:
        return self._obtain(type, id, owner, lambda: (self.api.resource(url, wrapper), None))

    def download(self, type: str, id: str, url: str, owner: Ref | None = None) -> None:
        def call() -> tuple[Json, bytes]:
            pdf = self.api.pdf(url)
            return {"content_type": "application/pdf", "size": len(pdf)}, pdf

        self._obtain(type, id, owner, call)

    def keep(self, type: str, id: str, data: Json) -> None:
        name = self._name(type, id)
        self.names.setdefault(name, None)
        self.copies.setdefault(name, Copy(name, data, as_of=self.event.received_at))

    def mark(self, type: str, id: str, change: str, at: object, revision: int | None = None) -> None:
        name = self._name(type, id)
        self.names.setdefault(name, None)
        self.marks.append(Mark.of(name, change, times.parse(at) or self.event.received_at, revision))

    def _name(self, type: str, id: str) -> Name:
        return Name(self.source.provider, self.source.name, type, id)

    def _obtain(self, type: str, id: str, owner: Ref | None, call: Call) -> Json | None:
        name, owner_name = self._name(type, id), self._name(*owner) if owner else None
        with _turns_lock:
            turn = self.names[name] = _turns.setdefault(name, _Turn())
        if not self.source.can_call_api:
            return None
        involved = [name, owner_name] if owner_name else [name]
        rows = current_app.extensions["look_up"].submit(involved).result()  # one query for many threads
        if any(self._is_gone(each, rows.get(each.key)) for each in involved):
            self.copies.pop(name, None)
            return None
        if (row := rows.get(name.key)) and row.as_of and row.as_of >= self.event.fresh_after:
            if owner_name and not row.owner:
                self.copies[name] = Copy(name, row.data, row.as_of, resources.file(name.key), owner_name)
            return dict(row.data)
        with turn.lock:
            fresh = self._call_once(turn, name, call)
        self.copies[name] = replace(fresh, owner=owner_name) if owner_name else fresh
        return fresh.data

    def _is_gone(self, name: Name, row: Row | None) -> bool:
        """Deleted, and neither a stored event nor this one has created it since."""
        ours = [mark.created for mark in self.marks if mark.name == name]
        return row is not None and row.deleted > max([row.created, *ours])

    def _call_once(self, turn: _Turn, name: Name, call: Call) -> Copy:
        if turn.copy and turn.copy.as_of >= self.event.fresh_after:
            return turn.copy
        if turn.error and turn.failed_at >= self.started:  # it failed while we waited; that is our attempt too
            raise ApiError(*turn.error)
        began = times.now()
        try:
            data, file = call()
        except ApiError as error:
            turn.error, turn.failed_at = (str(error), error.status), time.monotonic()
            raise
        turn.copy = Copy(name, data, began, file)
        return turn.copy
