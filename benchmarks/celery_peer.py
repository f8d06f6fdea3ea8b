"""The worker that most Flask apps would pick: Celery's thread pool, with a task for each event.

It fetches, then stores the reply and the handler's row in one commit, and holds no connection during the call.
It does not order events, run them once or keep a copy for each resource.
"""

import json
import os

import sqlalchemy as sa
from celery import Celery
from flask import request

from benchmarks.handlers import INSERT
from benchmarks.textbook import Event, api, app, db, is_signed

celery = Celery(broker=os.environ["REDIS_URL"])
celery.conf.update(task_acks_late=True, task_ignore_result=True)


@app.post("/celery")
def receive_for_celery():
    """Store the request's events in one commit, and start a task for each."""
    if not is_signed():
        return {}, 401
    payload = request.get_json()
    items = payload if isinstance(payload, list) else [payload]
    events = [Event(key=item["eventId"], payload=json.dumps(item)) for item in items]
    db.session.add_all(events)
    db.session.flush()
    tasks = [(event.id, item["payload"]["id"]) for event, item in zip(events, items, strict=True)]
    db.session.commit()
    for task in tasks:
        process.delay(*task)
    return {}


@celery.task
def process(id, message_id):
    """Fetch one event's resource, and commit it with the handler's row."""
    resource = json.dumps(api.request("GET", f"{os.environ['BENCH_API']}/messages/{message_id}").json())
    with app.app_context():
        db.session.execute(INSERT, {"id": id, "provider": "comapi", "seen": ""})
        db.session.execute(sa.update(Event.__table__).filter_by(id=id).values(resource=resource, state="done"))
        db.session.commit()
