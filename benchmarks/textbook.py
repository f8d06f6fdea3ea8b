"""The peers in Python, on the product's own gunicorn and database settings.

/textbook is the receiver of a good tutorial. For each event: look it up, insert it, commit, and
queue one job for RQ's default worker. /verify checks the signature and does nothing else.
"""

import hmac
import json
import os
import ssl

import sqlalchemy as sa
import urllib3
from flask import Flask, request
from flask_sqlalchemy import SQLAlchemy
from redis import Redis
from rq import Queue, Worker

from webhook_receiver import standalone
from webhook_receiver.config import load_settings
from webhook_receiver.store import database

app = Flask(__name__)
app.config |= standalone.database_config(os.environ)
config = load_settings(os.environ, app.config["SQLALCHEMY_DATABASE_URI"], [], [], {}, standalone=True)
# As many connections as a web process of the product has on PostgreSQL, counting the inbox's.
app.config["SQLALCHEMY_ENGINE_OPTIONS"] |= {"pool_size": 4, "max_overflow": 0}
db = SQLAlchemy(app)
queue = Queue(connection=Redis.from_url(config.redis_url))
# One TLS context, as the product has. RQ's worker loads it before it forks, so no job pays for the trust store.
api = urllib3.PoolManager(maxsize=40, ssl_context=ssl.create_default_context())


class Event(db.Model):
    """A stored event, with the resource that was fetched for it."""

    __tablename__ = "textbook_events"
    id = sa.Column(sa.Integer, primary_key=True)
    key = sa.Column(sa.Text, unique=True, nullable=False)
    payload = sa.Column(sa.Text, nullable=False)
    resource = sa.Column(sa.Text)
    state = sa.Column(sa.Text, default="pending", nullable=False)


with app.app_context():
    database.prepare_connections(db.engine, config)
    db.create_all()
    db.engine.dispose()


def is_signed():
    """Return whether the request has the right signature."""
    expected = hmac.digest(os.environ["BENCH_SECRET"].encode(), request.get_data(), "sha1").hex()
    return hmac.compare_digest(expected, request.headers.get("X-Comapi-Signature", ""))


@app.get("/healthz")
def healthz():
    """Tell the benchmark that the server is up."""
    return {"database": "ok"}


@app.post("/verify")
def verify():
    """Check the signature, and store nothing."""
    return ({}, 200) if is_signed() else ({}, 401)


@app.post("/textbook")
def receive():
    """Store and queue each new event, with a commit for each."""
    if not is_signed():
        return {}, 401
    payload = request.get_json()
    for item in payload if isinstance(payload, list) else [payload]:
        if db.session.scalar(sa.select(Event).filter_by(key=item["eventId"])):
            continue
        event = Event(key=item["eventId"], payload=json.dumps(item))
        db.session.add(event)
        db.session.flush()
        id = event.id
        db.session.commit()
        queue.enqueue("benchmarks.textbook.process", id)
    return {}


def process(id):
    """Fetch one event's resource, and mark the event done."""
    with app.app_context():
        event = db.session.get(Event, id)
        url = f"{os.environ['BENCH_API']}/messages/{json.loads(event.payload)['payload']['id']}"
        event.resource = json.dumps(api.request("GET", url).json())
        event.state = "done"
        db.session.commit()


def work():
    """Run RQ's worker with this module already imported, so that each fork need not import it again."""
    Worker([queue], connection=queue.connection).work(logging_level="WARNING")
