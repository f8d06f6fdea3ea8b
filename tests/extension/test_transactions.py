"""Whatever a handler does to its transaction, a write is never repeated, misplaced or dropped in silence."""

import sqlite3
from contextlib import closing

import pytest

from tests.support.handlers import event

HANDLERS = """
import asyncio, functools

def hidden(function):
    return lambda event: function(event)

def wrapped(function, run):
    return functools.wraps(function)(lambda event: run(function(event)))

async def later(event):
    record(event)

def lazy(event):
    yield record(event)

on("acme", "async")(hidden(later))
on("acme", "generator")(hidden(lazy))
on("acme", "async, dropped")(wrapped(later, lambda coroutine: None))
on("acme", "async, run")(wrapped(later, asyncio.run))

@on("acme", "sql")
def misbehave(event):
    record(event)
    if event.attempt == 1:
        exec(event.payload["code"])

@on("acme", "meddle")
def first(event):
    event.payload["thing"] = event.resource("thing")["id"] = "changed"

on("acme", "meddle")(record)

@on("acme", "listen")
def listen(event):
    sa.event.listen(db.session(), "after_commit", lambda session: (folder() / "heard").touch())
    record(event)

@on("acme", "engine")
def second_connection(event):
    db.session.execute(sa.text("SELECT 1"))
    with db.engine.begin() as connection:
        connection.execute(sa.text("INSERT INTO effects (seen) VALUES ('{}')"))

from tests.support.site import db

class Note(db.Model):
    __bind_key__ = "notes"
    id = sa.Column(sa.Integer, primary_key=True)

def init_app(app):
    with app.app_context():
        db.engines["notes"] = sa.create_engine(f"sqlite:///{app.instance_path}-notes.db")
        db.metadatas["notes"].create_all(db.engines["notes"])

@on("acme", "bind")
def other_database(event):
    db.session.add(Note(id=7))
    record(event, db.session.query(Note).count())
"""


@pytest.fixture
def running(stack):
    stack.use_handlers(HANDLERS)
    stack.start_worker()
    return stack


def test_ending_the_transaction_is_refused_with_the_reason(running):
    for code in (
        "db.session.connection().commit(); 1 / 0",
        "try: db.session.connection().commit()\nexcept RuntimeError: pass",
        "db.session.execute(sa.text(' commit')); 1 / 0",
        "db.session.connection().rollback()",
        "db.session.connection().close()",
        "db.session.connection().invalidate()",
    ):
        running.sql("DELETE FROM effects")
        done = running.handled(event(type="sql", code=code))
        assert "may not commit, roll back or close" in done["history"][0]["error"], code
        assert [seen["attempt"] for seen in running.effects()] == [2], code


def test_closing_the_session_keeps_what_was_written(running):
    for code in ("db.session.close()", "db.session.remove()"):
        assert running.handled(event(type="sql", code=code))["attempts"] == 1
    assert len(running.effects()) == 2


def test_a_handler_that_was_called_but_did_not_run_fails(running):
    for type in ("async", "generator", "async, dropped"):
        failed = running.handled(event(type=type))
        assert failed["state"] == "failed" and "did not run" in failed["error"]
    assert running.handled(event(type="async, run"))["state"] == "done"
    assert len(running.effects()) == 1


def test_no_handler_sees_what_another_changed_in_the_event(running):
    running.post([event(type="meddle", thing="1") for _ in range(2)])
    running.settle()
    assert [(seen["payload"]["thing"], seen["resources"]) for seen in running.effects()] == [
        ("1", {"thing": {"id": "1"}})
    ] * 2


def test_a_listener_for_after_commit_is_called(running):
    running.handled(event(type="listen"))
    assert (running.folder / "heard").exists() and len(running.effects()) == 1


def test_a_model_with_a_second_bind_goes_to_its_own_database(running):
    assert running.handled(event(type="bind"))["state"] == "done"
    assert running.effects()[0]["note"] == 1
    with closing(sqlite3.connect(running.folder / "instance-notes.db")) as notes:
        assert notes.execute("SELECT id FROM note").fetchall() == [(7,)]
    assert "could not be rolled back" in running.run(*running.receiver, "events", "run", 1).stderr


def test_a_second_connection_that_would_wait_for_ever_is_refused(running):
    ended = running.handled(event(type="engine"))
    if running.env["DATABASE_URL"]:
        assert (ended["state"], running.effects()) == ("done", [{}])
    else:
        assert (ended["state"], running.effects()) == ("failed", []) and "one write lock" in ended["error"]
