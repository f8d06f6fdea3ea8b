"""An event is superseded once a higher revision about its subject has been handled."""

import json
from collections.abc import Sequence

import sqlalchemy as sa

from webhook_receiver.store.database import single_statement
from webhook_receiver.tables import Row, tables


def superseded(claimed: Sequence[Row]) -> set[int]:
    """The ids of those that are. They own their subjects, so no other worker can change this meanwhile."""
    events = tables().events
    if not (revised := {event.id: event for event in claimed if event.revision is not None}):
        return set()
    # A finished event with no error was either handled, or superseded by a revision higher still.
    other = events.alias()
    query = sa.select(
        events.c.id,
        sa.select(other.c.revision)
        .where(*(other.c[name] == events.c[name] for name in ("subject", "provider", "source")))
        .where(other.c.revision.is_not(None), other.c.step.is_(None), other.c.error.is_(None))
        .order_by(other.c.revision.desc())
        .limit(1)
        .scalar_subquery(),
    ).where(events.c.id.in_(revised))
    with single_statement() as connection:
        highest = connection.execute(query).all()
    lower = (revised[id] for id, revision in highest if revision is not None and revision > revised[id].revision)
    # One that was done is here only because someone asked for a replay.
    return {
        each.id for each in lower if all(json.loads(line)["outcome"] != "done" for line in each.history.splitlines())
    }
