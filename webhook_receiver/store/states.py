"""Who is working on which events.

One conditional update takes them, under a token and a lease. Every later write names that
token, so a worker whose claim was taken away can no longer commit.
"""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta

import sqlalchemy as sa

from webhook_receiver.config import Source, settings
from webhook_receiver.lib import times
from webhook_receiver.store.database import engine, process_name, single_statement, take_turn
from webhook_receiver.store.dispatch import due_by
from webhook_receiver.tables import Row, events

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
    query = sa.select(*events.c["provider", "source"]).where(events.c.id.in_(ids)).limit(1)
    with single_statement() as connection:
        row = connection.execute(query).first()
    return settings().sources.get((row.provider, row.source)) if row else None


@contextmanager
def taking(source: Source, ids: list[int]) -> Iterator[list[Row]]:
    """Those of the events that can be had. Whatever the block leaves unsettled goes back in line.

    After a fault that would only recur, the claim is left to lapse instead, so that it costs an attempt.
    """
    with engine().begin() as connection:
        claimed = in_line_order(_take(connection, source, ids))
    try:
        yield claimed
    except sa.exc.OperationalError:  # the database's trouble, and no fault of the events
        give_back(claimed)
        raise
    give_back(claimed)


def renew(claimed: Sequence[Row]) -> None:
    ours = sa.select(events.c.id).where(events.c.id.in_(_IDS), _OURS).with_for_update(skip_locked=True, key_share=True)
    with engine().begin() as connection:
        connection.execute(sa.update(events).where(events.c.id.in_(ours)).values(lease_until=lease_end()), _of(claimed))


def give_back(claimed: Sequence[Row]) -> None:
    with engine().begin() as connection:
        release(connection, claimed)


def release(connection: sa.Connection, claimed: Sequence[Row], **changes: object) -> None:
    """Back to their old places in line, with no attempt counted."""
    if claimed:
        connection.execute(_RELEASE.values(changes), _of(claimed))


def in_line_order(claimed: Sequence[Row]) -> list[Row]:
    return sorted(claimed, key=lambda event: (event.fresh_after, event.id))


def new_token() -> str:
    return f"{process_name()}:{uuid.uuid4().hex[:12]}"


def lease_end() -> datetime:
    return times.now() + timedelta(seconds=settings().lease_seconds)


def _take(connection: sa.Connection, source: Source, ids: list[int]) -> Sequence[Row]:
    take_turn(connection, str(source))  # so that two claims cannot each miss the other
    values = {"ids": ids, "token": new_token(), "until": lease_end(), "due": due_by(source)}
    taken = connection.execute(_TAKE, values).all()
    if left := list(set(ids) - {event.id for event in taken}):
        connection.execute(_HOLD_FOLLOWERS, {"ids": left})
    if moving := {event.subject for event in taken if event.held and event.subject}:
        followers = events.c.subject.in_(moving), events.c.due_at.is_not(None), events.c.held
        connection.execute(sa.update(events).where(*followers).values(held=False))
    return taken


def _of(claimed: Sequence[Row]) -> dict[str, object]:
    """They are all of one claim."""
    return {"ids": [event.id for event in claimed], "token": claimed[0].claim}
