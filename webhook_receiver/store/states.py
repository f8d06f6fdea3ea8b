"""Every change to an event's state.

             arrive, replay
                   |
                   v      its subject is taken
      +--------> READY -------------------------> BLOCKED
      |          |   ^                               |
      |    claim |   +------ it is the oldest, and the subject is free
      |          v
      +------ CLAIMED <-------------------------> THROTTLED
    retry,       |         its source may not call the API yet
    pause,       v
    release    done, superseded, failed           (any) ---> discarded

The four in capitals are all `pending`. A claimed event has a `claim` and a `lease_until`; the others have a
`due_at`, which is also their place in line, and their `step` says which line. An event that is replayed in
mid-attempt has both, and that attempt can then no longer commit.

An event owns its subject while it is claimed or has a `paused_since`. Each write by a worker names the claim's
token, so one that has lost its claim commits nothing.
"""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.lib.batcher import batched
from webhook_receiver.store import counts
from webhook_receiver.store.database import process_name, wait_for_lock
from webhook_receiver.store.line import BLOCKED, HEAD, IS_DUE, READY, THROTTLED, due_now
from webhook_receiver.tables import DISCARDED, Row, event_resources, events
from webhook_receiver.values import Json

# Values of `outcome`: what is remembered of the last attempt, because something later depends on it.
UNHANDLED, DENIED, INTERRUPTED = "unhandled", "denied", "interrupted"

_update, _TOKEN = sa.update(events), sa.bindparam("token", type_=sa.Text)
_AMONG = events.c.id.in_(sa.bindparam("ids", expanding=True))
_NO_CLAIM = {"claim": sa.null(), "lease_until": sa.null()}
_NO_ATTEMPT = {"calls": None, "paused_since": None, "pause_reason": None}
_GHOST = (events.c.state == DISCARDED) & events.c.paused_since.is_not(None)  # see `discard`
_DUE_AMONG = _update.where(_AMONG, IS_DUE.is_(True))  # IS TRUE keeps planners off the index of all that is due
_CLAIM = (
    _DUE_AMONG.where(events.c.claim.is_(None), events.c.id == HEAD)
    .where(events.c.outcome.is_distinct_from(INTERRUPTED) | sa.bindparam("alone", type_=sa.Boolean))
    .values(claim=_TOKEN, lease_until=sa.bindparam("until"), step=READY, due_at=sa.null())
    # After a pause it is still the same attempt, and what was fetched for it will do.
    .values(fresh_after=sa.case((events.c.paused_since.is_(None), events.c.due_at), else_=events.c.fresh_after))
    .returning(events)
)
_BLOCK = _DUE_AMONG.where(events.c.claim.is_not(None) | (events.c.id != HEAD)).values(step=BLOCKED)
_IS_BLOCKED = events.c.step.in_([BLOCKED, "handle"]) & events.c.claim.is_(None)  # the first release had that step
_BLOCKED_HEADS = sa.select(events.c.id).where(
    events.c.id.in_(sa.select(HEAD).where(_AMONG).correlate(None)), _IS_BLOCKED.is_(True)
)
_RELEASE = _update.where(_AMONG, events.c.claim == _TOKEN).values(
    **_NO_CLAIM, step=READY, due_at=sa.func.coalesce(events.c.due_at, events.c.fresh_after)
)
_OURS = _update.where(events.c.id == sa.bindparam("event_id"), events.c.claim == _TOKEN, events.c.due_at.is_(None))
_UNCLAIM = _OURS.values(_NO_CLAIM)
_END = _UNCLAIM.values(history=events.c.history + sa.bindparam("line"), **dict.fromkeys(_NO_ATTEMPT, sa.null()))


def on_arrival(due_at: datetime) -> dict[str, object]:
    return {"state": "pending", "step": READY, "due_at": due_at, "fresh_after": due_at}


# A worker's changes


def new_token() -> str:
    return f"{process_name()}:{uuid.uuid4().hex[:12]}"


def claim(connection: sa.Connection, source: Source, ids: Sequence[int], token: str) -> list[Row]:
    """Those of the events that may run, in the order of their line. Any whose subject is taken is blocked."""
    wait_for_lock(connection, str(source))  # so that two claims cannot each miss the other
    values = {"ids": ids, "token": token, "until": _lease_end(), "alone": len(ids) == 1}
    claimed = connection.execute(_CLAIM, values | due_now(source)).all()
    if left := list(set(ids) - {event.id for event in claimed}):
        connection.execute(_BLOCK, {"ids": left, **due_now(source)})
    return sorted(claimed, key=lambda event: (event.fresh_after, event.id))


def renew(connection: sa.Connection, claimed: Sequence[Row]) -> None:
    ids = [event.id for event in claimed]
    ours = sa.select(events.c.id).where(events.c.id.in_(ids), events.c.claim == claimed[0].claim)
    free = ours.with_for_update(skip_locked=True, key_share=True)
    connection.execute(_update.where(events.c.id.in_(free)).values(lease_until=_lease_end()))
    connection.execute(_update.where(_AMONG, _GHOST).values(paused_since=times.now()), {"ids": ids})


def end_attempt(connection: sa.Connection, event: Row, state: str, retry_at: datetime | None, **record: Any) -> bool:
    """`record` is its outcome, error and line of history. False if the event is no longer ours: do not commit."""
    values = {"state": state, "step": READY if retry_at else None, "due_at": retry_at, "attempts": event.attempts + 1}
    if not connection.execute(_END, _of(event) | values | record).rowcount:
        return False
    if not retry_at:
        counts.finish(connection, event.provider, event.source, state)
    return True


def throttle(connection: sa.Connection, event: Row, calls: Sequence[Json], **more: object) -> bool:
    """It keeps its place, and waits until its source may call the API again."""
    values = {"step": THROTTLED, "due_at": event.fresh_after, "calls": _so_far(event, calls)}
    return bool(connection.execute(_UNCLAIM, _of(event) | values | more).rowcount)


def pause(connection: sa.Connection, event: Row, calls: Sequence[Json], reason: str, until: datetime | None) -> bool:
    """The attempt goes on at that time; or with none, as for a throttled event. Meanwhile it owns its subject."""
    when = {"step": READY, "due_at": until} if until else {}
    return throttle(
        connection, event, calls, paused_since=event.paused_since or times.now(), pause_reason=reason, **when
    )


def release(
    connection: sa.Connection, claimed: Sequence[Row], calls: Mapping[int, Sequence[Json]] | None = None
) -> None:
    """Ends a claim on these events. Any that is unfinished goes back to its place, with no attempt counted."""
    first, ids = claimed[0], [event.id for event in claimed]
    wait_for_lock(connection, f"{first.provider}/{first.source}")  # or a claim could block what this has just missed
    if made := [
        _of(event) | {"calls": _so_far(event, calls[event.id])} for event in claimed if calls and calls.get(event.id)
    ]:
        connection.execute(_OURS, made)
    connection.execute(_RELEASE, {"ids": ids, "token": first.claim})
    _end_ghosts(connection, ids)


def interrupt(connection: sa.Connection, claimed: Sequence[Row]) -> None:
    """Their job broke off, and any of them may be why. From now on each gets a job to itself."""
    ours = _update.where(_AMONG, events.c.claim == claimed[0].claim).values(outcome=INTERRUPTED)
    connection.execute(ours, {"ids": [event.id for event in claimed]})


def hasten_denied(connection: sa.Connection) -> None:
    """A restart is how a credential gets corrected, so what an API denied is tried at once, for no attempt."""
    denied = events.c.state == "pending", events.c.outcome == DENIED, events.c.paused_since.is_(None)
    again = _update.where(*denied, events.c.due_at > times.now(), events.c.attempts > 0)
    connection.execute(again.values(due_at=times.now(), attempts=events.c.attempts - 1))


def free_stranded(connection: sa.Connection) -> None:
    """Whatever a race, a crash or an earlier release has left blocked with nothing ahead of it."""
    lapsed = events.c.paused_since < times.now() - timedelta(seconds=settings().lease_seconds)
    if ghosts := connection.scalars(sa.select(events.c.id).where(_GHOST.is_(True), lapsed)).all():
        _end_ghosts(connection, ghosts)
    alone = sa.case((events.c.subject.is_(None), events.c.id))
    blocked = sa.select(sa.func.min(events.c.id)).where(_IS_BLOCKED, events.c.due_at.is_not(None))
    _unblock(connection, connection.scalars(blocked.group_by(*events.c["subject", "provider", "source"], alone)).all())


# An operator's changes. `which` are conditions on the events, and each returns the events that met them.


def replay(connection: sa.Connection, which: Iterable[sa.ColumnElement[bool]], now: datetime) -> list[Row]:
    """One that is running keeps its claim until that attempt has been rolled back, so two never run at once."""
    found = _reset(connection, which, "pending", step=READY, due_at=now, fresh_after=now, attempts=0)
    _unblock(connection, [event.id for event in found])
    return found


def discard(connection: sa.Connection, which: Iterable[sa.ColumnElement[bool]]) -> list[Row]:
    """The row stays, with the digests of its keys, so that a resend is still a duplicate.

    One that is running loses its claim, but goes on owning its subject, as a ghost, until its worker lets go.
    """
    owning = sa.case((events.c.claim.is_not(None), sa.literal(times.now(), events.c.paused_since.type)))
    emptied = {"key": "", "body": b"", "origin": "{}", "history": "", "step": None, "due_at": None}
    found = _reset(connection, which, DISCARDED, **emptied, **_NO_CLAIM, paused_since=owning)
    _forget_subjects(connection, [event.id for event in found if not event.claim])
    return found


def claim_now(connection: sa.Connection, source: Source, id: int) -> tuple[Row, Row] | None:
    """Claim one event whatever its state and place, unless its subject is being worked on. As it was, and is."""
    wait_for_lock(connection, str(source))
    if not (found := lock(connection, [events.c.id == id, events.c.state != DISCARDED], events.c)) or found[0].claim:
        return None
    head = connection.scalar(sa.select(HEAD).where(events.c.id == id))
    if connection.scalar(sa.select(events.c.claim.is_not(None) | _GHOST).where(events.c.id == head)):
        return None
    counts.add(connection, counts.moved(source.provider, source.name, found[0].state, "pending"))
    taken = _update.filter_by(id=id).values(state="pending", step=READY, due_at=None, fresh_after=times.now())
    return found[0], connection.execute(
        taken.values(claim=new_token(), lease_until=_lease_end()).returning(events)
    ).one()


def put_back(connection: sa.Connection, was: Row, claimed: Row) -> None:
    """Undo `claim_now`, unless the attempt has ended."""
    before = {name: getattr(was, name) for name in ("state", "step", "due_at", "fresh_after")}
    wait_for_lock(connection, f"{was.provider}/{was.source}")
    if connection.execute(_UNCLAIM, _of(claimed) | before).rowcount:
        counts.add(connection, counts.moved(was.provider, was.source, "pending", was.state))
    release(connection, [claimed])


def lock(connection: sa.Connection, where: Iterable[sa.ColumnElement[bool]], columns: Iterable[Any]) -> list[Row]:
    """Lock events and read them, oldest first. SQLite has no FOR UPDATE, so this is an update that changes nothing."""
    statement = _update.where(*where).values(test=events.c.test).returning(*columns)
    return sorted(connection.execute(statement), key=lambda event: event.id)


def _reset(
    connection: sa.Connection, which: Iterable[sa.ColumnElement[bool]], state: str, **values: object
) -> list[Row]:
    found = lock(connection, which, events.c["id", "provider", "source", "state", "test", "claim"])
    ids, changes = [event.id for event in found], counts.Changes()
    afresh = {"state": state, "error": None, "outcome": None, **_NO_ATTEMPT, **values}
    connection.execute(_update.where(_AMONG).values(afresh), {"ids": ids})
    connection.execute(sa.delete(event_resources).where(event_resources.c.event_id.in_(ids)))
    for event in found:
        changes.update(counts.moved(event.provider, event.source, event.state, state))
    counts.add(connection, changes)
    return found


def _end_ghosts(connection: sa.Connection, ids: Sequence[int]) -> None:
    """Then let the next event about each of their subjects back in line."""
    ended = _update.where(_AMONG, _GHOST.is_(True)).values(paused_since=None).returning(events.c.id)
    ghosts = connection.scalars(ended, {"ids": ids}).all()
    _unblock(connection, ids)
    _forget_subjects(connection, ghosts)


def _forget_subjects(connection: sa.Connection, ids: Sequence[int]) -> None:
    """A discarded event's subject may be what someone asked to have erased."""
    if ids:
        _unblock(connection, ids)
        connection.execute(_update.where(_AMONG).values(subject=None), {"ids": ids})


def _unblock(connection: sa.Connection, ids: Sequence[int]) -> None:
    """The oldest blocked event about each of these events' subjects, if nothing is ahead of it."""
    for some in batched(ids, 5000):
        if heads := connection.scalars(_BLOCKED_HEADS, {"ids": some}).all():
            connection.execute(_update.where(_AMONG, _IS_BLOCKED.is_(True)).values(step=READY), {"ids": heads})


def _so_far(event: Row, calls: Sequence[Json]) -> list[Json]:
    return [*(event.calls or []), *calls][-50:]


def _of(event: Row) -> dict[str, object]:
    return {"event_id": event.id, "token": event.claim}


def _lease_end() -> datetime:
    return times.now() + timedelta(seconds=settings().lease_seconds)
