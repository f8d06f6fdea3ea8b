"""Who is working on which events.

One conditional update takes them, under a token and a lease. Every later write names that
token, so a worker whose claim was taken away can no longer commit.
"""

import threading
import time
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Self

import sqlalchemy as sa
from flask import current_app
from flask.ctx import AppContext

from app.config import Source, settings
from app.lib import logs, times
from app.models import Row, db, events
from app.store.database import describe, process_name, single_statement, take_turn
from app.worker.dispatch import dispatch, due_by
from app.worker.fetcher import Fetcher

TURN_SECONDS = 1  # for which a job goes on starting handlers
_IDS: sa.BindParameter[list[int]] = sa.bindparam("ids", expanding=True)
_TOKEN: sa.BindParameter[str] = sa.bindparam("token")
_other = events.alias("other")


def _first_other(column: str, by: str, *where: sa.ColumnElement[bool]) -> sa.ScalarSelect[object]:
    """Among the other events about the same subject."""
    same = (_other.c[name] == events.c[name] for name in ("subject", "provider", "source"))
    query = sa.select(_other.c[column]).where(*same, _other.c[by].is_not(None), *where)
    return query.order_by(_other.c[by], _other.c.id).limit(1).scalar_subquery()


_AHEAD = sa.tuple_(_other.c.due_at, _other.c.id) < sa.tuple_(events.c.due_at, events.c.id)
_TAKE = (
    sa.update(events)
    .where(
        events.c.id.in_(_IDS),
        events.c.claim.is_(None),
        (events.c.due_at <= sa.bindparam("due")).is_(True),  # IS TRUE keeps planners off the index of all that is due
        _first_other("id", "lease_until", _other.c.claim != _TOKEN).is_(None),  # nobody else has its subject
        _first_other("id", "due_at", _AHEAD, _other.c.id.not_in(_IDS)).is_(None),  # and none is ahead of it
    )
    .values(claim=_TOKEN, lease_until=sa.bindparam("until"), step="fetch")
    # After a pause it is still the same attempt, and what was fetched for it will do.
    .values(fresh_after=sa.case((events.c.paused_since.is_(None), events.c.due_at), else_=events.c.fresh_after))
    .values(due_at=sa.null())
    .returning(events)
)
# What waits behind a held event is held with it, or it would clog the front of the line.
_HOLD_FOLLOWERS = (
    sa.update(events).where(events.c.id.in_(_IDS), _first_other("held", "due_at", _AHEAD)).values(held=True)
)
_OURS = events.c.claim == _TOKEN
_RELEASE = (
    sa.update(events)
    .where(events.c.id.in_(_IDS), _OURS)
    .values(claim=sa.null(), lease_until=sa.null(), due_at=sa.func.coalesce(events.c.due_at, events.c.fresh_after))
)


def source_of(ids: list[int]) -> Source | None:
    with single_statement() as connection:
        row = connection.execute(
            sa.select(*events.c["provider", "source"]).where(events.c.id.in_(ids)).limit(1)
        ).first()
    return settings().sources.get((row.provider, row.source)) if row else None


def in_line_order(claimed: Sequence[Row]) -> list[Row]:
    return sorted(claimed, key=lambda event: (event.fresh_after, event.id))


def release(connection: sa.Connection, claimed: Sequence[Row], **changes: object) -> None:
    """Back to their old places in line, with no attempt counted. All are of one claim."""
    if claimed:
        connection.execute(_RELEASE.values(changes), {"ids": [each.id for each in claimed], "token": claimed[0].claim})


def lease_end() -> datetime:
    return times.now() + timedelta(seconds=settings().lease_seconds)


class Claim:
    """Those of a job's events that could be taken. A thread renews their lease for the length of the block."""

    def __init__(self, source: Source, ids: list[int]) -> None:
        self.source, self.token = source, f"{process_name()}:{uuid.uuid4().hex[:12]}"
        with db.engine.begin() as connection:
            self.events = in_line_order(self._take(connection, ids))
            self.newest_id: int = connection.scalar(sa.select(sa.func.max(events.c.id))) or 0
        self._waiting: deque[Fetcher] = deque()  # for their handlers
        self._ended, self._turn_ends = threading.Event(), float("inf")

    def __enter__(self) -> Self:
        self._keeper = threading.Thread(target=self._keep, args=[current_app.app_context()], daemon=True)
        self._keeper.start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._ended.set()
        self._keeper.join()
        if self._may_give_back(error):
            with db.engine.begin() as connection:
                self._give_back(connection)

    def one_by_one(self, fetched: Sequence[Fetcher]) -> Iterator[Fetcher]:
        """For one turn. If a handler is slow or hangs, the rest are handed back for other processes to take."""
        self._waiting, self._turn_ends = deque(fetched), time.monotonic() + TURN_SECONDS
        while time.monotonic() < self._turn_ends and (fetcher := next(self._emptying(), None)):
            yield fetcher

    def _take(self, connection: sa.Connection, ids: list[int]) -> Sequence[Row]:
        take_turn(connection, str(self.source))  # so that two claims cannot each miss the other
        values = {"ids": ids, "token": self.token, "until": lease_end(), "due": due_by(self.source)}
        taken = connection.execute(_TAKE, values).all()
        if left := list(set(ids) - {event.id for event in taken}):
            connection.execute(_HOLD_FOLLOWERS, {"ids": left})
        if moving := {event.subject for event in taken if event.held and event.subject}:
            followers = events.c.subject.in_(moving), events.c.due_at.is_not(None), events.c.held
            connection.execute(sa.update(events).where(*followers).values(held=False))
        return taken

    def _may_give_back(self, error: BaseException | None) -> bool:
        """After a fault that would only recur, the claim is left to lapse, so that it costs an attempt."""
        return error is None or isinstance(error, sa.exc.OperationalError)

    def _give_back(self, connection: sa.Connection) -> None:
        release(connection, self.events)

    def _emptying(self) -> Iterator[Fetcher]:
        """Two threads may do this at once, and each event goes to only one."""
        with suppress(IndexError):
            while True:
                yield self._waiting.popleft()

    def _keep(self, context: AppContext) -> None:
        with context:
            renewed = time.monotonic()
            while not self._ended.wait(0.1):
                try:
                    if self._waiting and time.monotonic() > self._turn_ends:
                        self._hand_back()
                    if time.monotonic() > renewed + min(settings().lease_seconds / 4, 2):
                        renewed = time.monotonic()
                        self._renew()
                except sa.exc.SQLAlchemyError as error:
                    logs.warning("renew", problem=describe(error))

    def _hand_back(self) -> None:
        rest = [fetcher.event for fetcher in self._emptying()]
        with db.engine.begin() as connection:
            release(connection, rest)
        dispatch(self.source)

    def _renew(self) -> None:
        ours = sa.select(events.c.id).where(events.c.id.in_([event.id for event in self.events]), _OURS)
        renew = sa.update(events).where(events.c.id.in_(ours.with_for_update(skip_locked=True, key_share=True)))
        with db.engine.begin() as connection:
            connection.execute(renew.values(lease_until=lease_end()), {"token": self.token})
