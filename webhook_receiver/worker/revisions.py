"""An event is superseded once a handler has taken a higher revision about its subject."""

import json
from collections.abc import Sequence

import sqlalchemy as sa

from webhook_receiver.context import once_per_app
from webhook_receiver.handlers import Event, handlers_for
from webhook_receiver.store.database import engine
from webhook_receiver.store.states import UNHANDLED
from webhook_receiver.tables import DISCARDED, Row, tables


def superseded(claimed: Sequence[Row]) -> set[int]:
    """Return the ids of the claimed events that will be superseded when their turn comes.

    The claim owns their subjects, so no other worker can change the answer. And a run ends at its first event
    that fails or pauses, so an event's turn comes only if the earlier ones about its subject have finished.
    """
    revised = [event for event in claimed if event.revision is not None and event.subject is not None]
    if not revised:
        return set()
    highest = _highest_handled(revised)
    found = set()
    for event in revised:
        if event.subject in highest and event.revision < highest[event.subject]:
            if not _was_once_done(event):  # An event that was done is here because someone asked for a replay.
                found.add(event.id)
        elif handlers_for(Event(event.provider, event.type)) and not event.test:
            highest[event.subject] = event.revision
    return found


def _highest_handled(revised: Sequence[Row]) -> dict[str, int]:
    """Return the highest revision that a handler has taken, for each of these events' subjects that has one."""
    with engine().connect() as connection:
        rows = connection.execute(_highest_handled_query(), {"ids": [event.id for event in revised]})
        return {subject: revision for subject, revision in rows if revision is not None}


@once_per_app
def _highest_handled_query() -> sa.Select[str, int]:
    """The query of `_highest_handled`, which is built once because it runs for every RQ job."""
    events = tables().events
    other = events.alias("other")
    # This means state = 'done': a pending event has a `step`, a failed one has an `error`, and the rest are named.
    # Given that plain condition, a planner would read the index events_by_state in place of events_handled.
    is_done = other.c.step.is_(None) & other.c.error.is_(None) & other.c.state.not_in(["superseded", DISCARDED])
    highest = (
        sa.select(other.c.revision)
        .where(other.c.subject == events.c.subject, other.c.revision.is_not(None))
        .where(other.c.provider == events.c.provider, other.c.source == events.c.source)
        .where(is_done, other.c.outcome.is_distinct_from(UNHANDLED), ~other.c.test)
        .order_by(other.c.revision.desc())
        .limit(1)
        .scalar_subquery()
    )
    return sa.select(events.c.subject, highest).where(events.c.id.in_(sa.bindparam("ids", expanding=True)))


def _was_once_done(event: Row) -> bool:
    return any(json.loads(line)["outcome"] == "done" for line in event.history.splitlines())
