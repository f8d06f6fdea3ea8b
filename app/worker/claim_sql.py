"""The SQL that decides which events a worker may take, and in what order."""

import functools

import sqlalchemy as sa

from app.lib.columns import UtcTime
from app.lib.streams import LARGE
from app.models import events

COLUMNS = [column for column in events.c if column.name not in ("body", "origin", "history")]

_CLAIM = """
UPDATE events SET due_at = NULL, claim = :token, lease_until = :until
WHERE {chosen} AND claim IS NULL AND step = :step
RETURNING {columns}, CASE WHEN length(body) <= {large} THEN body END AS body
"""

# Only the front of the line is looked at, so a long run of events that must wait costs little.
_READY = """
SELECT id FROM (
    SELECT id, subject FROM events
    WHERE step = :step AND provider = :provider AND source = :source AND due_at <= :now
    ORDER BY due_at, id LIMIT 200
) AS event
WHERE subject IS NULL OR {its_turn}
LIMIT :limit
"""

# Events about one subject take turns. That makes one API call for a burst, and no race between handlers.
_FIRST_OTHER = """(
    SELECT id FROM events AS other
    WHERE other.subject = event.subject AND other.provider = :provider AND other.source = :source
      AND other.{column} IS NOT NULL {more}
    ORDER BY other.{column}, other.id LIMIT 1
)"""
_NEXT_IN_LINE = _FIRST_OTHER.format(column="due_at", more="")
_BEING_FETCHED = _FIRST_OTHER.format(column="lease_until", more="AND other.step = 'fetch'")
_IN_THE_WAY = _FIRST_OTHER.format(column="lease_until", more="AND (other.step = 'handle' OR other.id < event.id)")
_ITS_TURN = {"fetch": f"{_BEING_FETCHED} IS NULL", "handle": f"id = {_NEXT_IN_LINE} AND {_IN_THE_WAY} IS NULL"}

# A backlog appears faster than PostgreSQL's statistics follow, so leave its planner only the ordered indexes.
PREPARE_POSTGRESQL = sa.text("""
SET LOCAL enable_sort = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_seqscan = off; SET LOCAL jit = off;
SET LOCAL idle_in_transaction_session_timeout = '10s'
""")


@functools.cache
def claim(step: str, postgresql: bool) -> sa.Executable:
    ready = _READY.format(its_turn=_ITS_TURN[step])
    if postgresql:  # where workers claim at the same time, none waits for another
        chosen = f"id = ANY (ARRAY(SELECT id FROM events WHERE id = ANY (ARRAY({ready})) FOR UPDATE SKIP LOCKED))"
    else:
        chosen = f"id IN ({ready})"
    sql = _CLAIM.format(chosen=chosen, columns=", ".join(column.name for column in COLUMNS), large=LARGE)
    times = sa.bindparam("now", type_=UtcTime), sa.bindparam("until", type_=UtcTime)
    return sa.text(sql).bindparams(*times).columns(*COLUMNS, events.c.body)


# A finished event with no error was either handled, or superseded by a revision higher still.
SUPERSEDED = sa.text("""
SELECT id FROM events AS event WHERE id IN :ids AND revision < (
    SELECT other.revision FROM events AS other
    WHERE other.subject = event.subject AND other.provider = event.provider AND other.source = event.source
      AND other.revision IS NOT NULL AND other.step IS NULL AND other.error IS NULL
    ORDER BY other.revision DESC LIMIT 1
)""").bindparams(sa.bindparam("ids", expanding=True))
