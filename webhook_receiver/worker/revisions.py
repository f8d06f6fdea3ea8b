"""An event is superseded once a higher revision about its subject has been handled."""

import json
from collections.abc import Sequence

import sqlalchemy as sa

from webhook_receiver.store.database import single_statement
from webhook_receiver.tables import Row, events

# A finished event with no error was either handled, or superseded by a revision higher still.
_other = events.alias()
_HIGHEST = sa.select(
    events.c.id,
    sa.select(_other.c.revision)
    .where(*(_other.c[name] == events.c[name] for name in ("subject", "provider", "source")))
    .where(_other.c.revision.is_not(None), _other.c.step.is_(None), _other.c.error.is_(None))
    .order_by(_other.c.revision.desc())
    .limit(1)
    .scalar_subquery(),
).where(events.c.id.in_(sa.bindparam("ids", expanding=True)))


def superseded(claimed: Sequence[Row]) -> set[int]:
    """The ids of those that are. They own their subjects, so no other worker can change this meanwhile."""
    if not (revised := {event.id: event for event in claimed if event.revision is not None}):
        return set()
    with single_statement() as connection:
        highest = connection.execute(_HIGHEST, {"ids": list(revised)}).all()
    lower = (revised[id] for id, revision in highest if revision is not None and revision > revised[id].revision)
    # One that was done is here only because someone asked for a replay.
    return {
        each.id for each in lower if all(json.loads(line)["outcome"] != "done" for line in each.history.splitlines())
    }
