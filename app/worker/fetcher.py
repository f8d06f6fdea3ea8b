"""Gets one event's resources with as few API calls as it can.

A fetch that began after an event was received serves that event too, whether it is already
stored or another thread is making it now.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from weakref import WeakValueDictionary

from app.config import Source
from app.lib import times
from app.lib.streams import LARGE
from app.models import Row, db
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

    def __init__(self, source: Source, event: Claimed, look_up: Callable[[list[Name]], Future[dict[str, Row]]]) -> None:
        self.source, self.event, self._look_up = source, event, look_up
        self.api = Api(PROVIDERS[source.provider], source)
        self.names: dict[Name, _Turn | None] = {}  # holding a turn keeps its copy on offer until it is stored
        self.copies: dict[Name, Copy] = {}
        self.marks: list[Mark] = []
        self.started, self.paused = time.monotonic(), False
        self.ending: Ending | None = None  # set if the attempt ends here, without reaching the handlers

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

    def erase(self, type: str, id: str) -> None:
        self.marks.append(Mark.of(self._name(type, id), "delete", times.now(), None))

    def _name(self, type: str, id: str) -> Name:
        return Name(self.source.provider, self.source.name, type, id)

    def _obtain(self, type: str, id: str, owner: Ref | None, call: Call) -> Json | None:
        name, owner_name = self._name(type, id), self._name(*owner) if owner else None
        with _turns_lock:
            turn = self.names[name] = _turns.setdefault(name, _Turn())
        if not self.source.can_call_api:
            return None
        rows = self._look_up([name, owner_name] if owner_name else [name]).result()
        if any(row.deleted > row.created for row in rows.values()):
            self.copies.pop(name, None)
            return None
        if (row := rows.get(name.key)) and row.as_of and row.as_of >= self.event.fresh_after:
            if owner_name and not row.owner:
                self.copies[name] = Copy(name, row.data, row.as_of, resources.file(name.key), owner_name)
            return dict(row.data)
        with turn.lock:
            if not (turn.copy and turn.copy.as_of >= self.event.fresh_after):
                return self._call(turn, name, owner_name, call)
            self.copies[name] = replace(turn.copy, owner=owner_name)
            return turn.copy.data

    def _call(self, turn: _Turn, name: Name, owner: Name | None, call: Call) -> Json:
        if turn.error and turn.failed_at >= self.started:  # it failed while we waited; that is our attempt too
            raise ApiError(*turn.error)
        began = times.now()
        with ExitStack() as self.api.hold:
            try:
                data, file = call()
            except ApiError as error:
                turn.error, turn.failed_at = (str(error), error.status), time.monotonic()
                raise
            copy = Copy(name, data, began, file, owner)
            if self.api.calls[-1]["bytes"] > LARGE:  # stored at once, so that only one is ever in memory
                with db.engine.begin() as connection:
                    resources.save(connection, [copy], [])
            else:
                turn.copy = self.copies[name] = copy
        return data
