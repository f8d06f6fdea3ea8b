"""Fills a database with finished events, spread over 25 days, by SQL."""

from datetime import timedelta

import sqlalchemy as sa

from webhook_receiver.lib import times

STEP = 100_000
EVENTS = """
WITH RECURSIVE numbers(n) AS (SELECT :first UNION ALL SELECT n + 1 FROM numbers WHERE n < :last)
INSERT INTO events (provider, source, type, short_type, key, digest, subject, revision, test,
                    received_at, fresh_after, state, attempts, history, body, origin)
SELECT 'comapi', CASE WHEN n % 10 = 0 THEN 'second' ELSE 'default' END, type, type, 'key-' || n, hash, hash,
       1, false, at, at, CASE WHEN n % 1000 = 0 THEN 'failed' ELSE 'done' END, 1, history, body, origin
FROM (SELECT n, {hash} AS hash, {at} AS at, CASE WHEN n % 100 = 0 THEN 'message.failed' ELSE 'message.sent' END AS type
      FROM numbers) AS made,
     (SELECT CAST(:history AS TEXT) AS history, :body AS body, CAST(:origin AS TEXT) AS origin) AS model
"""
REST = [
    "INSERT INTO event_resources SELECT id, digest, subject, 0 FROM events WHERE id > :known",
    """INSERT INTO resources (key, provider, source, type, id, data, as_of, touched_at)
       SELECT digest, provider, source, 'message', subject, '{"status": "sent"}', received_at, received_at
       FROM events WHERE id > :known""",
    "DELETE FROM counts WHERE name = 'events'",
    """INSERT INTO counts SELECT 'events', provider, source, state, 0, 'all', count(*) FROM events
       GROUP BY provider, source, state""",
]


def fill(stack, total):
    """The stack must hold one real, handled event: the rest are made in its image."""
    ((known, history, body, origin),) = stack.sql("SELECT id, history, body, origin FROM events")
    start, gap = (times.now() - timedelta(days=25)).timestamp(), 25 * 86400 / total
    if stack.env["DATABASE_URL"]:
        parts = {"hash": "md5(n::text) || md5('x' || n)", "at": f"to_timestamp({start} + n * {gap})"}
    else:
        parts = {"hash": "hex(randomblob(32))", "at": f"datetime({start} + n * {gap}, 'unixepoch') || '.000000'"}
    statement = sa.text(EVENTS.format(**parts)).bindparams(sa.bindparam("first", type_=sa.Integer))
    for first in range(1, total, STEP):
        values = {
            "first": first,
            "last": min(first + STEP, total) - 1,
            "history": history,
            "body": body,
            "origin": origin,
        }
        stack.sql(statement, **values)
    for statement in REST:
        stack.sql(statement, known=known)
