"""Which waiting events may run: the three lines of a source, and the one event that may go next for a subject."""

from datetime import datetime, timedelta

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.lib import times
from webhook_receiver.provider import provider_of
from webhook_receiver.tables import events

READY, THROTTLED, BLOCKED = "fetch", "throttled", "blocked"  # values of `step`; earlier releases write the first
_other = events.alias("other")


def _first_by(column: str) -> sa.ScalarSelect[int]:
    same = (_other.c[name] == events.c[name] for name in ("subject", "provider", "source"))
    query = sa.select(_other.c.id).where(*same, _other.c[column].is_not(None)).order_by(_other.c[column], _other.c.id)
    return query.limit(1).correlate(events).scalar_subquery()


# Among the events about a row's subject: the one that owns it, claimed or paused, or else the oldest in line.
HEAD = sa.func.coalesce(_first_by("lease_until"), _first_by("paused_since"), _first_by("due_at"), events.c.id)
# With the values from `due_now`.
IS_DUE = sa.and_(
    events.c.provider == sa.bindparam("of_provider"),
    events.c.source == sa.bindparam("of_source"),
    events.c.due_at <= sa.bindparam("soon"),
    events.c.paused_since.is_(None) | (events.c.due_at <= sa.bindparam("now")),
)


def due_now(source: Source) -> dict[str, str | datetime]:
    """A job waits out the last second of a `fetch_delay` itself, so that such events are queued as they arrive."""
    now, early = times.now(), timedelta(seconds=min(provider_of(source).fetch_delay, 1))
    return {"of_provider": source.provider, "of_source": source.name, "now": now, "soon": now + early}
