"""A handler that enqueues the job that its payload names. Naming this module in HANDLERS registers it."""

import os
import signal
import time
from contextlib import suppress
from datetime import timedelta

import sqlalchemy as sa
from flask import current_app
from sqlalchemy import orm

from tests.support.handlers import db, folder, record, wait_at_gate
from webhook_receiver import Event, on


class WithNoTable(orm.declarative_base()):
    __tablename__ = "nowhere"
    id = sa.Column(sa.Integer, primary_key=True)


def init_app(app):
    on("*")(enqueue_as_told)


def enqueue_as_told(event):
    name, delay = event.payload["job"], timedelta(seconds=event.payload.get("delay", 0))
    if name == "rolls back part":
        enqueue_and_roll_back(event)
    elif name == "note":
        event.enqueue_in(delay, note, event.payload.get("text", ""))
    else:
        event.enqueue_in(delay, JOBS[name])
    if event.payload.get("waits"):
        wait_at_gate()
    record(event)
    if event.payload.get("fails_first") and event.attempt == 1:
        db.session.commit()
        raise ValueError("the handler broke")


def enqueue_and_roll_back(event):
    event.enqueue(note, "before any write, which was then rolled back")
    record(event)
    db.session.rollback()
    with suppress(ZeroDivisionError):
        try:
            record(event)
            event.enqueue(note, "in a session that was closed on an error")
            raise ZeroDivisionError
        finally:
            db.session.close()
    with suppress(sa.exc.SQLAlchemyError), db.session.begin_nested():
        event.enqueue(note, "in a savepoint whose flush failed")
        db.session.add(WithNoTable(id=1))
        db.session.flush()
    record(event)
    event.enqueue(note, "before the commit")
    with suppress(ZeroDivisionError), db.session.begin_nested():
        event.enqueue(note, "in a savepoint that failed")
        raise ZeroDivisionError
    with db.session.begin_nested():
        event.enqueue(note, "in a savepoint that stood")
    db.session.commit()
    record(event)
    with db.session.begin_nested():
        event.enqueue(note, "within what was rolled back")
    db.session.rollback()
    event.enqueue(note, "after the rollback")


def note(text):
    record(Event("receiver", "job"), text)


def note_and_commit(text):
    note(text)
    db.session.commit()


def count_rows():
    with db.engine.connect() as elsewhere:
        note(f"rows before me: {elsewhere.scalar(sa.text('SELECT count(*) FROM effects'))}")


def die_once():
    if not (folder() / "died").exists():
        (folder() / "died").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    note("alive")


def commit_then_fail():
    note_and_commit("committed")
    note("left in the session")
    raise ValueError("the job broke")


def fail_until_gate():
    if not (folder() / "go").exists():
        raise KeyError("the gate is shut")
    note("through")


def discard_the_next():
    result = current_app.test_cli_runner().invoke(args=["events", "discard", "4", "--yes"])
    note(result.stdout.strip())


def push_an_app_context():
    """As a module of tasks often does when it is imported."""
    current_app.app_context().push()


def hang():
    time.sleep(600)


JOBS = {
    "sees the handler's row": count_rows,
    "dies once": die_once,
    "commits, then fails": commit_then_fail,
    "fails until the gate opens": fail_until_gate,
    "discards the next": discard_the_next,
    "hangs": hang,
}
