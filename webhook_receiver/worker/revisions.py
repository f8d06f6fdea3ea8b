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


class Revisions:
    """The highest handled for each of a claim's subjects. No other worker can change these meanwhile."""

    def __init__(self, claimed: Sequence[Row]) -> None:
        self._highest: dict[str, int] = {}
        if subjects := {event.id: event.subject for event in claimed if event.revision is not None}:
            with single_statement() as connection:
                rows = connection.execute(_HIGHEST, {"ids": list(subjects)})
                self._highest = {subjects[id]: highest for id, highest in rows if highest is not None}

    def supersede(self, event: Row) -> bool:
        if event.revision is None or event.revision >= self._highest.get(event.subject, event.revision):
            return False
        # One that was done is here only because someone asked for a replay.
        return not any(json.loads(line)["outcome"] == "done" for line in event.history.splitlines())

    def note_handled(self, event: Row) -> None:
        if event.subject and event.revision is not None:
            self._highest[event.subject] = max(event.revision, self._highest.get(event.subject, event.revision))
