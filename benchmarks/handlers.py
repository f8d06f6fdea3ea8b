"""HANDLERS for the benchmark and the drill: one row for each event, in a table with no unique key."""

import os
import time

import sqlalchemy as sa
from app.handlers import on  # the path that the release before has too, for `--against`

from app import db

INSERT = sa.text("INSERT INTO effects (event_id, provider, seen) VALUES (:id, :provider, :seen)")

if os.environ.get("DRILL_WITHOUT_SWEEP"):  # no setting does this, on purpose
    from webhook_receiver.worker import sweep

    sweep.sweep = lambda: None


@on("*", "*", needs=() if os.environ.get("BENCH_NEEDS_NOTHING") else None)
def record(event):
    # The drill numbers its events, so that it need not trust the receiver's ids or keys.
    seen = f"{event.payload.get('drill', '')} {len(event.resources)} {time.time()}"
    db.session.execute(INSERT, {"id": event.id, "provider": event.provider, "seen": seen})
