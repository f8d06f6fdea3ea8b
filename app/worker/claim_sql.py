"""The SQL that decides which events a worker may take, and in what order."""

import functools

import sqlalchemy as sa

from app.lib.columns import UtcTime
from app.lib.streams import LARGE
from app.models import events

COLUMNS = [column for column in events.c if column.name not in ("body", "origin", "history")]

_DUE = """
SELECT id FROM events AS event
WHERE step = :step AND provider = :provider AND source = :source AND due_at <= :now
  AND (subject IS NULL OR {its_turn})
ORDER BY due_at, id LIMIT :limit
"""

# Events about one subject take turns. That makes one API call for a burst, and no race between handlers.
_NONE_RUNNING = """NOT EXISTS (
    SELECT 1 FROM events AS other
    WHERE other.subject = event.subject AND other.provider = :provider AND other.source = :source
      AND other.step = :step AND other.lease_until IS NOT NULL
)"""

# Handlers also go in order, except past an event that is waiting to be retried.
_NONE_AHEAD = """NOT EXISTS (
    SELECT 1 FROM events AS other
    WHERE other.subject = event.subject AND other.provider = :provider AND other.source = :source
      AND other.step IS NOT NULL AND other.id < event.id
      AND (other.attempts = 0 OR other.lease_until IS NOT NULL OR other.due_at <= :now)
)"""

_CLAIM = """
UPDATE events SET due_at = NULL, claim = :token, lease_until = :until
WHERE {chosen}
RETURNING {columns}, CASE WHEN length(body) <= {large} THEN body END AS body
"""

# A finished event with no error was either handled, or superseded by a revision higher still.
SUPERSEDED = sa.text("""
SELECT id FROM events AS event WHERE id IN :ids AND EXISTS (
    SELECT 1 FROM events AS other
    WHERE other.subject = event.subject AND other.provider = event.provider AND other.source = event.source
      AND other.revision > event.revision AND other.step IS NULL AND other.error IS NULL
    LIMIT 1 OFFSET 0  -- keeps PostgreSQL from making this a join, which old statistics would plan badly
)""").bindparams(sa.bindparam("ids", expanding=True))


@functools.cache
def claim(step: str, postgresql: bool) -> sa.Executable:
    due = _DUE.format(its_turn=f"{_NONE_RUNNING} AND {_NONE_AHEAD}" if step == "handle" else _NONE_RUNNING)
    chosen = f"id = ANY (ARRAY({due} FOR UPDATE SKIP LOCKED))" if postgresql else f"id IN ({due})"
    sql = _CLAIM.format(chosen=chosen, columns=", ".join(column.name for column in COLUMNS), large=LARGE)
    typed = sa.text(sql).bindparams(sa.bindparam("now", type_=UtcTime), sa.bindparam("until", type_=UtcTime))
    return typed.columns(*COLUMNS, events.c.body)
