"""The API calls of one job, each made once. All its events came before it began, so any call serves them all."""

import json
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future
from contextlib import ExitStack

import sqlalchemy as sa

from webhook_receiver.fetching.api import Api
from webhook_receiver.lib import times
from webhook_receiver.lib.memory import Spool
from webhook_receiver.store import resources
from webhook_receiver.store.database import single_statement
from webhook_receiver.store.resources import Copy, Name
from webhook_receiver.tables import Row, tables
from webhook_receiver.values import Json

Call = Callable[[], tuple[Json, bytes | None]]  # gives a resource's data, and its file if it has one
LINGER = 0.004  # seconds before a look-up, in which the other threads add their names to it


class Calls:
    def __init__(self, afresh: bool = False) -> None:
        """`afresh` passes over the stored copies."""
        events = tables().events
        with single_statement() as connection:
            self._newest_id = connection.scalar(sa.select(sa.func.max(events.c.id))) or 0
        self.spool, self.afresh = Spool(), afresh
        self._replies: dict[Name, Future[Copy]] = {}
        self._rows: dict[Name, Row | None] = {}  # as the job found them
        self._copies: dict[Name, Copy | None] = {}
        self._wanted: set[Name] = set()
        self._reading = threading.Lock()  # a stored copy may be large, and SQLite loads it even to measure it

    def is_under_way(self) -> bool:
        return not all(reply.done() for reply in list(self._replies.values()))

    def is_deleted(self, *names: Name) -> bool:
        return any(row and row.deleted > row.created for row in self._look_up(*names))

    def stored(self, name: Name, event: Row) -> Copy | None:
        """The stored copy, if its fetch began after the event came.

        Ids say which was first even if the clock has stepped back. Times do so for a retry or a replay.
        """
        (row,) = self._look_up(name)
        if self.afresh or not (row and row.as_of and (row.serves_up_to or 0) >= event.id):
            return None
        if not event.fresh_after <= row.as_of <= times.now():
            return None
        with self._reading:
            if name not in self._copies:
                self._copies[name] = self._load(name, row)
        return self._copies[name]

    def has_owner(self, name: Name) -> bool:
        return any(row and row.owner for row in self._look_up(name))

    def reply(self, name: Name, api: Api, call: Call, tried: Collection[Future[Copy]]) -> Future[Copy]:
        """The first to ask makes the call. One that has `tried` that reply already, and asks again, makes another."""
        mine: Future[Copy] = Future()
        if (reply := self._replies.setdefault(name, mine)) in tried:
            reply = self._replies[name] = mine
        if reply is mine:
            try:
                with ExitStack() as api.hold:  # only one large reply is in memory at a time
                    mine.set_result(self._make(name, call))
            except BaseException as error:
                mine.set_exception(error)
        return reply

    def _make(self, name: Name, call: Call) -> Copy:
        began, (data, file) = times.now(), call()
        blobs = self.spool.put(json.dumps(data).encode()), None if file is None else self.spool.put(file)
        return Copy(name, blobs[0], began, blobs[1], serves_up_to=self._newest_id)

    def _look_up(self, *names: Name) -> list[Row | None]:
        """One query finds all that the job's threads have come to want."""
        if missing := {name for name in names if name not in self._rows}:
            self._wanted.update(missing)
            with self._reading:
                if not missing <= self._rows.keys():
                    time.sleep(LINGER)
                    wanted = [name for name in self._wanted.copy() if name not in self._rows]
                    rows = resources.glance_at(*wanted)
                    self._rows.update({name: rows.get(name.key) for name in wanted})
                    self._wanted.difference_update(wanted)
        return [self._rows[name] for name in names]

    def _load(self, name: Name, row: Row) -> Copy | None:
        if not (whole := row if row.text and not row.has_file else resources.contents(name.key)):
            return None
        file = self.spool.put(whole.file) if row.has_file and whole.file else None
        return Copy(name, self.spool.put(whole.text.encode()), whole.as_of, file, serves_up_to=row.serves_up_to)
