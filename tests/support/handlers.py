"""HANDLERS for the tests: a provider of their own, and a handler that does as the payload says.

The core is tested through Acme, so that a fork can remove any real provider and keep these tests.
"""

import json
import os
import re
import signal
import sys
import time
import uuid
from pathlib import Path

import sqlalchemy as sa
from flask import current_app

from app import db
from app.cli.common import PROVIDER
from app.handlers import on
from app.lib import times
from app.lib.strict_json import dig, dig_text
from app.providers import PROVIDERS, standard
from app.providers.api import url_of
from app.providers.base import Change, Incoming, Provider, required


class Acme(Provider):
    name, title = "acme", "Acme"
    signature_header = "X-Acme-Signature"
    batches = True

    def read(self, payload, delivery):
        key, type = required(payload, "id"), required(payload, "type")
        event = Incoming(key, type, dig(payload, "at"), dig_text(payload, "thing"), dig(payload, "revision"))
        if event.subject and type in ("create", "delete", "undelete"):
            event.change = Change(type, "thing", event.subject)
        return event

    def fetch(self, type, payload, resources):
        if dig(payload, "do") == "kill the fetch":
            os.kill(os.getpid(), signal.SIGKILL)
        if (id := dig_text(payload, "thing")) and type != "delete":
            resources.get("thing", id, url_of(resources.source, "things", id))
        if id := dig_text(payload, "shared"):
            resources.get("thing", id, url_of(resources.source, "things", id))
        if id := dig_text(payload, "pdf"):
            resources.download("pdf", id, url_of(resources.source, "things", id))

    def example(self, id, at):
        return {"id": id, "type": "update", "at": times.iso(at), "thing": id}


PROVIDERS.update(acme=Acme(), standard=standard.provider)
PROVIDER.choices = tuple(PROVIDERS)


def event(**fields):
    return {"id": uuid.uuid4().hex, "type": "update", "at": times.iso(times.now()), **fields}


def record(event, note=None):
    seen = {name: getattr(event, name) for name in ("provider", "source", "type", "key", "payload", "attempt", "test")}
    seen |= {"resources": {r.type: r.data for r in reversed(event.resources)}, "note": note}
    seen["files"] = [len(r.file) for r in event.resources if r.file]
    insert = "INSERT INTO effects SELECT count(*), :id, :provider, :seen FROM effects"
    db.session.execute(sa.text(insert), {"id": event.id, "provider": event.provider, "seen": json.dumps(seen)})


@on("*", "*")
def act(event):
    action = dig(event.payload, "do") if event.attempt <= (dig(event.payload, "times") or 1000) else None
    if action == "nothing":
        return
    if action == "pause":  # until the test says go, having said where we are
        wait_at_gate()
    record(event)
    if action == "pause after writing":
        wait_at_gate()
    elif action == "raise":
        raise ValueError(event.payload.get("message", "the handler broke"))
    elif action == "commit, then raise":
        db.session.commit()
        raise ValueError("the handler broke")
    elif action == "commit in other sessions, then raise":
        db.session.commit()
        db.session.remove()
        record(event)
        db.session.commit()
        with current_app.app_context():
            record(event)
            db.session.commit()
        raise ValueError("the handler broke")
    elif action == "roll back part":
        db.session.commit()
        record(event, "undone")
        db.session.rollback()
        record(event, "kept")
    elif action == "bad sql":
        db.session.execute(sa.text("SELECT * FROM nowhere"))
    elif action == "exit":
        sys.exit(0)
    elif action == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    elif action == "hang":
        time.sleep(600)
    elif action == "hang, deaf to signals":
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        re.fullmatch(r"(a+)+b", "a" * 100)


def wait_at_gate():
    folder = Path(current_app.instance_path).parent
    (folder / f"waiting-{os.getpid()}").touch()
    while not (folder / "go").exists():
        time.sleep(0.02)
