"""A handler that does as the payload says. Naming this module in HANDLERS registers it."""

import json
import os
import re
import signal
import sys
import time
import uuid
from datetime import timedelta
from pathlib import Path

import sqlalchemy as sa
from flask import current_app
from werkzeug.local import LocalProxy

from webhook_receiver import Event, Paused, on, queue
from webhook_receiver.lib import times
from webhook_receiver.lib.strict_json import dig

db = LocalProxy(lambda: current_app.extensions["sqlalchemy"])


def event(**fields):
    return {"id": uuid.uuid4().hex, "type": "update", "at": times.iso(times.now()), **fields}


def record(event, note=None):
    seen = {name: getattr(event, name) for name in ("provider", "source", "type", "key", "payload", "attempt", "test")}
    seen |= {"resources": {r.type: r.data for r in reversed(event.resources)}, "note": note, "headers": event.headers}
    seen["files"] = [len(r.file) for r in event.resources if r.file]
    insert = "INSERT INTO effects SELECT count(*), :id, :provider, :seen FROM effects"
    db.session.execute(sa.text(insert), {"id": event.id, "provider": event.provider, "seen": json.dumps(seen)})


def init_app(app):
    on("*", "*")(act)


def act(event):
    action = dig(event.payload, "do") if event.attempt <= (dig(event.payload, "times") or 1000) else None
    if action == "nothing":
        return
    if action == "pause":  # until the test says go, having said where we are
        wait_at_gate()
    if action == "read, then pause":
        db.session.execute(sa.text("SELECT 1"))
        wait_at_gate()
    if action == "take a while":
        time.sleep(1.1)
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
    elif action == "raise if behind" and event.resource("thing").get("behind"):
        raise ValueError("the API has not caught up")
    elif action == "meet a pause" and not (folder() / "go").exists():
        db.session.commit()
        raise Paused(event.payload.get("seconds", 0.2), "Elsewhere answered 429")
    elif action == "follow up":
        queue().enqueue(follow_up, event.key)
        queue().enqueue_in(timedelta(seconds=1), follow_up, f"{event.key}, later")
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


def follow_up(note):
    record(Event("acme", "follow-up"), note)
    db.session.commit()


def folder():
    return Path(current_app.instance_path).parent


def wait_at_gate():
    (folder() / f"waiting-{os.getpid()}").touch()
    while not (folder() / "go").exists():
        time.sleep(0.02)
