"""HANDLERS for the benchmark: one row for each event, in a table with no unique key."""

import os
import time

import sqlalchemy as sa

from app import db
from webhook_receiver import on

INSERT = sa.text("INSERT INTO effects (event_id, provider, seen) VALUES (:id, :provider, :seen)")


@on("*", "*", needs=() if os.environ.get("BENCH_NEEDS_NOTHING") else None)
def record(event):
    db.session.execute(INSERT, {"id": event.id, "provider": event.provider, "seen": str(time.time())})
