"""Every change to an event's state.

             arrive, replay
                   |
                   v      its subject is taken
      +--------> READY -------------------------> BLOCKED
      |          |   ^                               |
      |    claim |   +------ it is among the oldest, and the subject is free
      |          v
      +------ CLAIMED <-------------------------> THROTTLED
    retry,       |   |      its source may not call the API yet
    pause,       |   |
    release      |   +-- discard --> discarded, still running --+ its worker lets go
                 v                                              v
               done, superseded, failed     (any other) --> discarded

The four in capitals are all `pending`. The columns tell them apart:

    claimed                     has a `claim` and a `lease_until`
    ready, throttled, blocked   has a `due_at`, and `step` names its line (see line.py)
    paused                      is ready or throttled, and has a `paused_since`
    replayed, still running     has both a `claim` and a `due_at`, so that its attempt can no longer commit
    discarded, still running    has no claim. Its token is in `pause_reason`, and its heartbeat renews `paused_since`

A subject is taken while any event about it has a claim or a `paused_since`. A claim is a token that names one
RQ job. Each write by a worker names its token, so a worker that has lost its claim commits nothing.

A claim and its release each call `lock_source`, so that neither can miss what the other does to a subject. The
changes between them, such as `end_attempt`, leave the unblocking to that release. A replay, a discard and
`free_abandoned` may span many sources, and take no such lock. If one races with a claim, an event may stay blocked
until the sweep frees it.
"""

import uuid
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import takewhile
from typing import Any

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.context import once_per_app, settings
from webhook_receiver.lib import times
from webhook_receiver.store import counts, line
from webhook_receiver.store.database import process_name, take_write_lock, wait_for_lock, without_index
from webhook_receiver.store.line import BLOCKED, READY, THROTTLED
from webhook_receiver.tables import DISCARDED, IS_BLOCKED, Row, tables
from webhook_receiver.values import Json

# The values of `outcome`. They record how the last attempt ended, where something later depends on that.
UNHANDLED = "unhandled"  # No handler matched the event.
DENIED = "denied"  # The API refused the credential.
INTERRUPTED = "interrupted"  # The event's RQ job broke off, so the event is now given an RQ job to itself.

MAX_CALLS = 50  # The API calls that are remembered of an attempt in progress.
Conditions = Iterable[sa.ColumnElement[bool]]


def on_arrival(due_at: datetime) -> dict[str, object]:
    """Return the state that a new event is stored with."""
    return {"state": "pending", "step": READY, "due_at": due_at, "fresh_after": due_at}


# A worker's changes


def new_token() -> str:
    """Make a token for one claim. It begins with the name of this process."""
    return f"{process_name()}:{uuid.uuid4().hex[:12]}"


def claim(connection: sa.Connection, source: Source, ids: Sequence[int], token: str) -> list[Row]:
    """Claim those of the events that may run, and return them in order. Block any whose subject is taken.

    Of each free subject it takes a run: the first event in that subject's line, and those that directly follow it.
    """
    events = tables().events
    lock_source(connection, *source.key)  # Without it, two claims on one subject could each miss the other.
    take_write_lock(connection)
    is_due = without_index(line.is_due(source))
    facts = events.c["id", "provider", "source", "subject", "claim", "outcome", "paused_since"]
    query = sa.select(*facts, line.head_of_subject().label("head")).where(events.c.id.in_(ids), is_due)
    offered = connection.execute(query).all()

    # An interrupted event is claimed only by an RQ job that holds nothing else.
    is_alone = len(ids) == 1
    claimable = [event for event in offered if not event.claim and (is_alone or event.outcome != INTERRUPTED)]
    to_claim = _runs_among(connection, claimable)
    to_block = [event.id for event in offered if event.id not in to_claim and _must_wait_for_subject(event)]
    if to_block:
        connection.execute(sa.update(events).where(events.c.id.in_(to_block), is_due).values(step=BLOCKED))
    if not to_claim:
        return []

    # A claim clears `due_at`, so that is saved in `fresh_after` for `release` to restore. After a pause `fresh_after`
    # stays as it is, so that what the attempt has fetched already is still new enough.
    place = sa.case((events.c.paused_since.is_(None), events.c.due_at), else_=events.c.fresh_after)
    claimed = connection.execute(
        sa.update(events)
        .where(events.c.id.in_(to_claim), is_due)
        .values(claim=token, lease_until=_lease_end(), step=READY, due_at=None, fresh_after=place)
        .returning(events)
    )
    return sorted(claimed, key=lambda event: (event.fresh_after, event.id))


def _must_wait_for_subject(event: Row) -> bool:
    """Whether a due event has something ahead of it. If not, it stays ready, even though this claim left it."""
    is_behind_another = event.id != event.head
    was_replayed_while_running = event.claim is not None  # It is behind its own earlier attempt.
    return is_behind_another or was_replayed_while_running


def _runs_among(connection: sa.Connection, claimable: Sequence[Row]) -> set[int]:
    """Follow each subject's line from its head, and return the ids up to the first that is not among these events."""
    ids = {event.id for event in claimable}
    about_each_subject = Counter(event.subject for event in claimable)
    found = set()
    for head in (event for event in claimable if event.id == event.head):
        found.add(head.id)
        # A paused event goes on alone, since its `due_at` is the end of its pause and not its place in line.
        if head.subject is not None and about_each_subject[head.subject] > 1 and not head.paused_since:
            in_line = line.first_about(connection, head, limit=about_each_subject[head.subject])
            found.update(takewhile(lambda id: id in ids, in_line))
    return found


def is_still_claimed(connection: sa.Connection, event: Row) -> bool:
    """Whether a claimed event has been neither taken over, discarded nor replayed."""
    events = tables().events
    return connection.scalar(sa.select(events.c.id).where(_is_as_claimed(event))) is not None


def renew(connection: sa.Connection, claimed: Sequence[Row]) -> None:
    """Extend the lease on claimed events. One that is being committed just now is skipped, and not waited for."""
    events = tables().events
    ids = [event.id for event in claimed]
    unlocked = (
        sa.select(events.c.id)
        .where(events.c.id.in_(ids), events.c.claim == claimed[0].claim)
        .with_for_update(skip_locked=True, key_share=True)
    )
    connection.execute(sa.update(events).where(events.c.id.in_(unlocked)).values(lease_until=_lease_end()))
    was_discarded = _is_discarded_but_running(claimed[0].claim)
    connection.execute(sa.update(events).where(events.c.id.in_(ids), was_discarded).values(paused_since=times.now()))


def end_attempt(
    connection: sa.Connection,
    event: Row,
    state: str,
    retry_at: datetime | None,
    outcome: str | None,
    error: str | None,
    history_line: str,
) -> bool:
    """Finish a claimed event, or put it back for a retry. False means that the claim is lost: do not commit."""
    parameters = {
        "event_id": event.id,
        "token": event.claim,
        "new_state": state,
        "new_step": READY if retry_at else None,
        "retry_at": retry_at,
        "new_attempts": event.attempts + 1,
        "new_outcome": outcome,
        "new_error": error,
        "history_line": history_line,
    }
    if not connection.execute(_ending_attempt(), parameters).rowcount:
        return False
    if not retry_at:
        counts.finish(connection, event.provider, event.source, state)
    return True


@once_per_app
def _ending_attempt() -> sa.Update:
    """The statement of `end_attempt`, which is built once because it runs for every event."""
    events = tables().events
    return (
        sa.update(events)
        .where(events.c.id == sa.bindparam("event_id"), events.c.claim == sa.bindparam("token"))
        .where(events.c.due_at.is_(None))  # It has not been replayed.
        .values(
            state=sa.bindparam("new_state"),
            step=sa.bindparam("new_step"),
            due_at=sa.bindparam("retry_at"),
            attempts=sa.bindparam("new_attempts"),
            outcome=sa.bindparam("new_outcome"),
            error=sa.bindparam("new_error"),
            history=events.c.history + sa.bindparam("history_line"),
            claim=sa.null(),
            lease_until=sa.null(),
            calls=sa.null(),
            paused_since=sa.null(),
            pause_reason=sa.null(),
        )
    )


def throttle(connection: sa.Connection, event: Row, calls: Sequence[Json]) -> bool:
    """Have a claimed event wait, in its place, until its source may call the API. False if the claim is lost."""
    return _unclaim(connection, event, step=THROTTLED, due_at=event.fresh_after, calls=_calls_so_far(event, calls))


def pause(connection: sa.Connection, event: Row, calls: Sequence[Json], reason: str, until: datetime | None) -> bool:
    """Suspend an attempt, and keep its subject taken. False if the claim is lost.

    The attempt goes on at `until`; or, with no time given, when its source may call the API again.
    """
    return _unclaim(
        connection,
        event,
        step=READY if until else THROTTLED,
        due_at=until or event.fresh_after,
        calls=_calls_so_far(event, calls),
        paused_since=event.paused_since or times.now(),
        pause_reason=reason,
    )


def release(
    connection: sa.Connection, claimed: Sequence[Row], calls: Mapping[int, Sequence[Json]] | None = None
) -> None:
    """End a claim, and free its subjects. An unfinished event goes back to its place, with no attempt counted.

    `calls` holds the API calls that were made for unfinished events, by id. They are kept for the next try.
    """
    events = tables().events
    first = claimed[0]
    ids = [event.id for event in claimed]
    lock_source(connection, first.provider, first.source)  # Without it, a claim could block what this has just missed.
    for event in claimed:
        if calls and calls.get(event.id):  # This changes nothing for an event that is no longer claimed.
            _unclaim(connection, event, due_at=event.fresh_after, calls=_calls_so_far(event, calls[event.id]))
    place = sa.func.coalesce(events.c.due_at, events.c.fresh_after)  # A replay has given a running event a new place.
    connection.execute(
        sa.update(events)
        .where(events.c.id.in_(ids), events.c.claim == first.claim)
        .values(claim=None, lease_until=None, step=READY, due_at=place)
    )
    _free_subjects(connection, ids, first.claim)


def interrupt(connection: sa.Connection, claimed: Sequence[Row]) -> None:
    """Mark events whose RQ job died. Each is retried in an RQ job of its own, to find the one that caused it."""
    events = tables().events
    ids = [event.id for event in claimed]
    connection.execute(
        sa.update(events).where(events.c.id.in_(ids), events.c.claim == claimed[0].claim).values(outcome=INTERRUPTED)
    )


def hasten_denied(connection: sa.Connection) -> None:
    """Retry at once, and at no cost, the events that an API denied. A restart is how a credential gets corrected."""
    events = tables().events
    now = times.now()
    connection.execute(
        sa.update(events)
        .where(events.c.state == "pending", events.c.outcome == DENIED, events.c.paused_since.is_(None))
        .where(events.c.due_at > now, events.c.attempts > 0)
        .values(due_at=now, attempts=events.c.attempts - 1)
    )


def abandoned(connection: sa.Connection) -> list[int]:
    """Return the events that were discarded while running, and whose worker has stopped renewing them."""
    events = tables().events
    lease_began = times.now() - timedelta(seconds=settings().lease_seconds)
    query = sa.select(events.c.id).where(events.c.paused_since < lease_began, _is_discarded_but_running())
    return list(connection.scalars(query))


def free_abandoned(connection: sa.Connection) -> None:
    """Free the subjects of the events that `abandoned` finds."""
    _free_subjects(connection, abandoned(connection), token=None)


def unblock(connection: sa.Connection, ids: Sequence[int]) -> bool:
    """For each of these events' subjects that is free, make its oldest blocked events ready. Return whether any were.

    About one RQ job's worth is freed in all, split evenly between the subjects. Any more would be blocked again.
    """
    events = tables().events
    is_blocked = without_index(sa.and_(sa.text(IS_BLOCKED), events.c.claim.is_(None)))
    head_ids = set(connection.scalars(sa.select(line.head_of_subject()).where(events.c.id.in_(ids))))
    query = sa.select(*events.c["id", "provider", "source", "subject"]).where(events.c.id.in_(head_ids), is_blocked)
    heads = connection.execute(query).all()
    if not heads:
        return False
    freed = [head.id for head in heads]
    share = line.MAX_EVENTS // len(heads)
    for head in heads:
        if share > 1 and head.subject is not None:
            freed += line.first_about(connection, head, limit=share)
    connection.execute(sa.update(events).where(events.c.id.in_(freed), is_blocked).values(step=READY))
    return True


# An operator's changes. `which` holds conditions on the events, and each function returns the events that met them.


def replay(connection: sa.Connection, which: Conditions, now: datetime) -> list[Row]:
    """Put events back in line, for a first attempt.

    One that is running keeps its claim until that attempt has been rolled back, so that two never run at once.
    """
    unpaused = {"paused_since": None, "pause_reason": None}
    found = _reset(connection, which, "pending", step=READY, due_at=now, fresh_after=now, attempts=0, **unpaused)
    unblock(connection, [event.id for event in found])
    return found


def discard(connection: sa.Connection, which: Conditions) -> list[Row]:
    """Empty events and hide them. Each row keeps the digests of its keys, so that a resend is still a duplicate.

    One that is running loses its claim at once, but its subject stays taken until its worker lets go.
    """
    events = tables().events
    now = sa.literal(times.now(), events.c.paused_since.type)
    # A running event keeps its subject by looking paused: `paused_since` serves as its lease, and `pause_reason`
    # keeps its token. Both read `claim` as it was before this same statement cleared it.
    if_running = {"paused_since": sa.case((events.c.claim.is_not(None), now)), "pause_reason": events.c.claim}
    emptied = {"key": "", "body": b"", "origin": "{}", "history": ""}
    out_of_line = dict.fromkeys(("step", "due_at", "claim", "lease_until"))
    found = _reset(connection, which, DISCARDED, **if_running, **emptied, **out_of_line)
    at_rest = [event.id for event in found if not event.claim]
    unblock(connection, at_rest)
    _forget_subjects(connection, at_rest)
    return found


def claim_now(connection: sa.Connection, source: Source, id: int) -> tuple[Row, Row] | None:
    """Claim one event whatever its state and place, and return it as it was and as it is.

    Return None if a worker has the event, or another about its subject.
    """
    events = tables().events
    lock_source(connection, *source.key)
    found = lock(connection, [events.c.id == id, events.c.state != DISCARDED], events.c)
    if not found:
        return None
    was = found[0]
    head = connection.scalar(sa.select(line.head_of_subject()).where(events.c.id == id))
    is_running = events.c.claim.is_not(None) | _is_discarded_but_running()
    if connection.scalar(sa.select(is_running).where(events.c.id == head)):
        return None
    counts.add(connection, counts.moved(source.provider, source.name, was.state, "pending"))
    claimed = connection.execute(
        sa.update(events)
        .where(events.c.id == id)
        .values(state="pending", step=READY, due_at=None, fresh_after=times.now())
        .values(claim=new_token(), lease_until=_lease_end())
        .returning(events)
    )
    return was, claimed.one()


def put_back(connection: sa.Connection, was: Row, claimed: Row) -> None:
    """Undo `claim_now`, unless the attempt has ended."""
    lock_source(connection, was.provider, was.source)
    if _unclaim(connection, claimed, state=was.state, step=was.step, due_at=was.due_at, fresh_after=was.fresh_after):
        counts.add(connection, counts.moved(was.provider, was.source, "pending", was.state))
    release(connection, [claimed])


def lock(connection: sa.Connection, which: Conditions, columns: Iterable[Any]) -> list[Row]:
    """Lock events and read them, oldest first. SQLite has no FOR UPDATE, so this is an update that changes nothing."""
    events = tables().events
    locked = connection.execute(sa.update(events).where(*which).values(test=events.c.test).returning(*columns))
    return sorted(locked, key=lambda event: event.id)


# Steps that the changes above share


def _unclaim(connection: sa.Connection, event: Row, **values: object) -> bool:
    """End the claim on one event and set these columns, unless it was taken over, discarded or replayed."""
    events = tables().events
    changed = connection.execute(
        sa.update(events).where(_is_as_claimed(event)).values(claim=None, lease_until=None, **values)
    )
    return bool(changed.rowcount)


def _reset(connection: sa.Connection, which: Conditions, state: str, **values: object) -> list[Row]:
    """Move events to a state with these columns, and forget their last attempt. Return them as they were."""
    events, links = tables().events, tables().event_resources
    found = lock(connection, which, events.c["id", "provider", "source", "state", "test", "claim"])
    ids = [event.id for event in found]
    connection.execute(
        sa.update(events)
        .where(events.c.id.in_(ids))
        .values(state=state, error=None, outcome=None, calls=None, **values)
    )
    connection.execute(sa.delete(links).where(links.c.event_id.in_(ids)))
    changes = counts.Changes()
    for event in found:
        changes.update(counts.moved(event.provider, event.source, event.state, state))
    counts.add(connection, changes)
    return found


def _free_subjects(connection: sa.Connection, ids: Sequence[int], token: str | None) -> None:
    """Let others have the subjects of these events, which have stopped running under this claim, or under any."""
    events = tables().events
    discarded = connection.scalars(
        sa.update(events)
        .where(events.c.id.in_(ids), _is_discarded_but_running(token))
        .values(paused_since=None, pause_reason=None)
        .returning(events.c.id)
    ).all()
    unblock(connection, ids)
    _forget_subjects(connection, discarded)


def _forget_subjects(connection: sa.Connection, ids: Sequence[int]) -> None:
    """Blank the subjects of discarded events. A subject may be the very thing that someone asked to have erased."""
    events = tables().events
    if ids:
        connection.execute(sa.update(events).where(events.c.id.in_(ids)).values(subject=None))


def _is_as_claimed(event: Row) -> sa.ColumnElement[bool]:
    """Return the condition that a row is this event, still under its claim, and has not been replayed."""
    events = tables().events
    return sa.and_(events.c.id == event.id, events.c.claim == event.claim, events.c.due_at.is_(None))


def _is_discarded_but_running(token: str | None = None) -> sa.ColumnElement[bool]:
    """Return the condition that an event was discarded while it ran under this claim, or under any."""
    events = tables().events
    condition = (events.c.state == DISCARDED) & events.c.paused_since.is_not(None)
    if token:
        condition &= sa.func.coalesce(events.c.pause_reason, token) == token  # Versions before 1.1.0 keep no token.
    return without_index(condition)


def lock_source(connection: sa.Connection, provider: str, name: str) -> None:
    """Wait until no other transaction is claiming or releasing events of this source."""
    wait_for_lock(connection, f"{provider}/{name}")


def _calls_so_far(event: Row, calls: Sequence[Json]) -> list[Json]:
    return [*(event.calls or []), *calls][-MAX_CALLS:]


def _lease_end() -> datetime:
    return times.now() + timedelta(seconds=settings().lease_seconds)
