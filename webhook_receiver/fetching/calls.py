"""The API calls of one RQ job. Its threads share them, so that each resource is fetched once.

All of the RQ job's events were received before it began, so any call that it makes is new enough for all of them.
"""

import json
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future

import sqlalchemy as sa

from webhook_receiver.fetching.api import Api
from webhook_receiver.lib import times
from webhook_receiver.lib.memory import Spool
from webhook_receiver.store import resources
from webhook_receiver.store.database import engine
from webhook_receiver.store.resources import Copy, Name
from webhook_receiver.tables import Row, tables
from webhook_receiver.values import Json

Call = Callable[[], tuple[Json, bytes | None]]  # It returns a resource's data, and its file if it has one.
LINGER = 0.004  # Seconds that a thread waits before a look-up, so that the other threads can add their names to it.


class Calls:
    """Gives the threads of one RQ job each resource, from a stored copy or from one shared call."""

    def __init__(self, afresh: bool = False) -> None:
        """With `afresh`, no stored copy is used."""
        self.afresh = afresh
        self.spool = Spool()  # Large copies wait here, on disk.
        self._newest_event_id = _newest_event_id()
        self._replies: dict[Name, Future[Copy]] = {}  # the calls that have been made, or are being made
        self._rows: dict[Name, Row | None] = {}  # the stored rows, as they were when first looked up
        self._wanted: set[Name] = set()  # the names for the next look-up
        self._loaded: dict[Name, Copy | None] = {}  # the stored copies that have been read whole
        self._reading = threading.Lock()  # One thread reads from the database at a time, since a copy may be large.

    # Calling the API

    def reply(self, name: Name, api: Api, call: Call, failed_before: Collection[Future[Copy]]) -> Future[Copy]:
        """Return the shared reply for a resource. The first thread to ask makes the call.

        A caller that has seen this reply fail, and asks again, gets a new call. It may have refreshed a token.
        """
        mine: Future[Copy] = Future()
        reply = self._replies.setdefault(name, mine)
        if reply in failed_before:
            self._replies[name] = mine
            reply = mine
        if reply is mine:
            try:
                with api.one_large_reply_at_a_time():
                    mine.set_result(self._copy_from(call, name))
            except BaseException as error:
                mine.set_exception(error)
        return reply

    def is_under_way(self) -> bool:
        """Whether any call is still waiting for its reply."""
        return not all(reply.done() for reply in list(self._replies.values()))

    def _copy_from(self, call: Call, name: Name) -> Copy:
        began = times.now()
        data, file = call()
        return Copy(
            name,
            data=self.spool.put(json.dumps(data).encode()),
            as_of=began,
            file=None if file is None else self.spool.put(file),
            serves_up_to=self._newest_event_id,
        )

    # Using what is stored

    def stored(self, name: Name, event: Row) -> Copy | None:
        """Return the stored copy, if its fetch began after the event came due."""
        (row,) = self._look_up(name)
        if self.afresh or not row or not row.as_of:
            return None
        # Ids show that the fetch followed the event's arrival, even if the clock has stepped back.
        follows_arrival = (row.serves_up_to or 0) >= event.id
        # Times show that it also followed a retry or a replay.
        follows_coming_due = event.fresh_after <= row.as_of <= times.now()
        if not (follows_arrival and follows_coming_due):
            return None
        with self._reading:
            if name not in self._loaded:
                self._loaded[name] = self._load(name, row)
        return self._loaded[name]

    def is_deleted(self, *names: Name) -> bool:
        """Whether the provider has deleted any of these resources."""
        return any(row and row.deleted > row.created for row in self._look_up(*names))

    def has_owner(self, name: Name) -> bool:
        """Whether the stored copy is known to belong to another resource."""
        (row,) = self._look_up(name)
        return bool(row and row.owner)

    def _look_up(self, *names: Name) -> list[Row | None]:
        """Return each name's stored row. One query finds the rows that all the threads want at that moment."""
        missing = {name for name in names if name not in self._rows}
        if missing:
            self._wanted.update(missing)
            with self._reading:
                if not missing <= self._rows.keys():  # Another thread's query may have found them meanwhile.
                    self._look_up_wanted()
        return [self._rows[name] for name in names]

    def _look_up_wanted(self) -> None:
        time.sleep(LINGER)
        wanted = [name for name in self._wanted.copy() if name not in self._rows]
        rows = resources.glance_at(*wanted)
        self._rows.update({name: rows.get(name.key) for name in wanted})
        self._wanted.difference_update(wanted)

    def _load(self, name: Name, row: Row) -> Copy | None:
        """Make a copy from its row. A file or a large JSON is not in that row, and takes another query."""
        whole: Row | None = row
        if row.has_file or row.text is None:
            whole = resources.contents(name.key)
        if not whole:
            return None
        file = self.spool.put(whole.file) if row.has_file and whole.file else None
        return Copy(name, self.spool.put(whole.text.encode()), whole.as_of, file, serves_up_to=row.serves_up_to)


def _newest_event_id() -> int:
    with engine().connect() as connection:
        return connection.scalar(sa.select(sa.func.max(tables().events.c.id))) or 0
