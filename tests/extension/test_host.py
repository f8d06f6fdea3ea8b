"""In a Flask app that was there first, nothing else changes."""

import re
import sys
from unittest.mock import MagicMock

import pytest
import rq
import sqlalchemy as sa
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from tests.support.handlers import event
from tests.support.providers import acme
from tests.support.servers import wait_for
from tests.support.stack import PASSWORD, Stack
from webhook_receiver import Receiver, SettingError, handlers, on, testing

SHOP = """
import os
from flask import Flask, render_template_string, session
from flask_migrate import Migrate
from flask_sqlalchemy import SQLAlchemy
from flask_wtf import CSRFProtect
from werkzeug.middleware.proxy_fix import ProxyFix
from tests.support.providers import acme
from webhook_receiver import Receiver, on, queue

db = SQLAlchemy()

class Concert(db.Model):
    __tablename__ = "events"
    id = db.Column(db.Integer, primary_key=True)
    name = db.Column(db.String(80))

@db.event.listens_for(db.session, "before_flush")
def capitalise(session, *_):
    for row in session.new:
        row.name = row.name.title()

def create_app(environ=os.environ):
    app = Flask(__name__)
    app.config.update(SECRET_KEY=b"\\xff the shop's own", SQLALCHEMY_DATABASE_URI=environ["SHOP_DATABASE"])
    if "postgres" in environ["SHOP_DATABASE"]:
        app.config["SQLALCHEMY_ENGINE_OPTIONS"] = {"isolation_level": "REPEATABLE READ"}
    app.config.update(RETRY_SCHEDULE=[0.1], LEASE_SECONDS=1, ACME_API_RATE=None)
    app.extensions.update(redis="the shop's", limiter="the shop's")
    app.jinja_env.filters["number"] = "No. {}".format
    app.wsgi_app = ProxyFix(app.wsgi_app)
    db.init_app(app)
    Migrate(app, db)
    Receiver(app, db, providers=[acme], dashboard="/receiver", environ=environ)
    CSRFProtect(app)  # after the receiver, which must not mind

    @app.route("/", methods=["GET", "POST"])
    def home():
        session["seen"] = True
        return render_template_string("{{ 1000 | number }}")

    return app

def follow_up():
    db.session.add(Concert(name="encore"))
    db.session.commit()

def book(event):
    db.session.add(Concert(name=f"gala {event.resource('thing')['id']}"))
    db.session.commit()
    if db.engine.name == "sqlite":
        assert Concert.query.filter(Concert.name.like("GALA%")).count()  # LIKE is as the shop has it
    else:
        __import__("time").sleep(0.6)  # a heartbeat comes meanwhile
    if event.attempt == 1 and event.payload.get("fails"):
        raise RuntimeError("the first attempt fails after its commit")
    queue().enqueue(follow_up)

if __name__ == "app":
    on("acme")(book)
"""


class Shop(Stack):
    """Its package is named `app`."""

    package, providers, receiver = "app", [acme], ["flask", "receiver"]
    code = SHOP

    def create_app(self, environ):
        database = environ["DATABASE_URL"].replace("postgres:", "postgresql+psycopg:")
        self.env["SHOP_DATABASE"] = database or f"sqlite:///{self.folder}/shop.db"
        (self.folder / "app").mkdir(exist_ok=True)
        (self.folder / "app/__init__.py").write_text(self.code)
        exec(self.code, names := {"__name__": "shop"})
        return names["create_app"](self.env)

    def make_tables(self):
        self.db.create_all()

    def concerts(self):
        return [name for (name,) in self.sql("SELECT name FROM events ORDER BY id")]


@pytest.fixture
def stack_class():
    return Shop


def test_a_handler_commits_once_through_the_hosts_session_and_its_queue_is_left_alone(stack):
    (theirs := rq.Queue(connection=stack.valkey.client)).enqueue("os.getpid")
    assert [stack.post(body).json["accepted"] for body in [event(thing="1", fails=True)] * 2] == [1, 0]
    stack.start_worker()
    wait_for(lambda: len(stack.concerts()) == 2)
    assert (stack.concerts(), theirs.count) == (["Gala 1", "Encore"], 1)
    assert stack.sql("SELECT state, attempts FROM receiver_events") == [("done", 2)]
    assert "outcome=done" in stack.log and stack.cli("receiver", "check").exit_code == 0


def test_events_run_rolls_back_all_that_it_wrote(stack):
    stack.post(event(thing="1"))
    assert "Rolled back" in stack.run(*stack.receiver, "events", "run", 1).stdout and stack.concerts() == []


def test_the_hosts_own_migrations_make_the_tables_with_no_edit(stack):
    with stack.app.app_context():
        stack.db.drop_all()
    assert "flask db migrate" in stack.cli("receiver", "events", "list").stderr
    steps = "import flask_migrate as m; from wsgi import app; app.app_context().push()"
    result = stack.run(sys.executable, "-c", f"{steps}; m.init(); m.migrate(); m.upgrade()")
    assert (result.returncode, stack.run("flask", "db", "check").returncode) == (0, 0), result.stderr
    assert stack.post(event()).json["accepted"] == 1


def test_its_pages_cookie_filters_csrf_check_and_pragmas_are_as_they_were(lite):
    lite.post(event())
    login = lite.client.get("/receiver/login").text
    form = {"password": PASSWORD, "csrf_token": re.search(r'name="csrf_token" value="([^"]+)"', login)[1]}
    assert lite.client.post("/receiver/login", data={"password": PASSWORD}).status_code == 400
    assert lite.client.post("/receiver/login", data=form).location == "/receiver/"
    overview = lite.client.get("/receiver/", headers={"X-Forwarded-Proto": "https"}).text
    assert "https://localhost/webhooks/acme" in overview and "flask receiver worker" in overview
    assert "receiver_events{" in lite.client.get("/receiver/metrics").text
    assert [lite.client.get(f"/receiver/{path}").status_code for path in ("events/1", "static/style.css")] == [200] * 2
    assert lite.client.get_cookie("session") is None

    assert (lite.client.get("/").text, lite.client.post("/").status_code) == ("No. 1000", 400)
    assert lite.client.get_cookie("session") and "Content-Security-Policy" not in lite.client.get("/").headers
    assert [lite.client.get(path).status_code for path in ("/metrics", "/healthz", "/dashboard/")] == [404] * 3
    assert [lite.sql(f"PRAGMA {name}")[0][0] for name in ("journal_mode", "foreign_keys")] == ["delete", 0]
    assert lite.app.extensions["redis"] == lite.app.extensions["limiter"] == "the shop's"


def plain_app(url, **settings):
    app = Flask(__name__)
    app.config.update(SQLALCHEMY_DATABASE_URI=url, **settings)
    return app, SQLAlchemy(app)


def test_a_hosts_tests_can_handle_an_event_on_a_database_in_memory(monkeypatch):
    monkeypatch.setattr(handlers, "_registered", [])
    app, db = plain_app("sqlite://", ACME_SECRET="words")
    Receiver().init_app(app, db, providers=[acme])
    notes = db.Table("notes", sa.Column("key", sa.Text))
    on("acme")(lambda event: db.session.execute(sa.insert(notes).values(key=event.key)) and 1 / event.payload["n"])
    with app.app_context():
        db.create_all()
    testing.deliver(app, acme, event(id="good", n=1)), testing.deliver(app, acme, event(id="bad", n=0))
    with pytest.raises(ZeroDivisionError):
        testing.work(app)
    with app.app_context():
        assert db.session.execute(sa.select(notes)).all() == [("good",)]
    assert app.test_client().get("/receiver/").status_code == 404


def test_pruning_leaves_no_links_behind_in_a_host_without_foreign_keys(lite):
    lite.configure(RETENTION_DAYS=0.00001, ACME_MAX_AGE=0, ACME__OTHER__MAX_AGE=0)
    lite.post(event(thing="1"))
    lite.start_worker()
    wait_for(lambda: lite.concerts() and not lite.count("receiver_events"))
    assert lite.count("receiver_event_resources") == 0


def test_mysql_is_refused_with_the_two_that_work():
    app, db = plain_app(
        "mysql://user:hunter2@127.0.0.1/shop", SQLALCHEMY_ENGINE_OPTIONS={"module": MagicMock(paramstyle="format")}
    )
    with pytest.raises(SettingError, match=r"is mysql, and .* PostgreSQL and SQLite"):
        Receiver(app, db, providers=[acme])


def test_mistakes_in_setting_it_up_say_what_to_do():
    app, db = plain_app("sqlite://")
    with pytest.raises(TypeError, match="both app and db"):
        Receiver(app, providers=[acme])
    with pytest.raises(TypeError, match="have a `provider`"):
        Receiver(app, db, providers=[re])
    with pytest.raises(RuntimeError, match=r"db\.init_app"):
        Receiver(Flask(__name__), db, providers=[acme])
    Receiver(app, db, providers=[acme])
    with pytest.raises(RuntimeError, match="has a Receiver already"):
        Receiver(app, db, providers=[acme])
