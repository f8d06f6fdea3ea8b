"""HANDLERS for the drill. Each attempt writes a row and enqueues a job, both with a token of that attempt's own."""

import os
import uuid

import sqlalchemy as sa

from app import db
from webhook_receiver import on, queue
from webhook_receiver.worker import sweep

if os.environ.get("DRILL_WITHOUT_SWEEP"):  # No setting does this, on purpose.
    sweep.sweep = lambda: None


@on("*", "*")
def record(event):
    token = uuid.uuid4().hex
    # The drill numbers its events, so that it need not trust the receiver's ids or keys.
    number = event.payload["drill"]
    db.session.execute(
        sa.text("INSERT INTO effects (event_id, provider, seen) VALUES (:id, :provider, :seen)"),
        {"id": event.id, "provider": event.provider, "seen": f"{number} {len(event.resources)} {token}"},
    )
    if os.environ.get("DRILL_WITH_PLAIN_QUEUE"):
        queue().enqueue(note_job, token)
    else:
        event.enqueue(note_job, token)
    if number % 20 == 0 and event.attempt == 1:
        raise RuntimeError("This attempt is to be rolled back, with its job.")


def note_job(token):
    db.session.execute(sa.text("INSERT INTO jobs_run VALUES (:token)"), {"token": token})
    db.session.commit()
