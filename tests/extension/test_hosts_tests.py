"""`testing`, in the kinds of test suite that hosts have."""

import gc
import threading
import weakref
from contextlib import contextmanager

import pytest
import sqlalchemy as sa
from flask import request
from flask.testing import FlaskClient
from flask_talisman import Talisman
from sqlalchemy.orm import scoped_session, sessionmaker

from tests.extension.test_hosts_ways import post
from tests.support.handlers import event
from tests.support.hosts import add_receiver, bare_app, new_db, no_handlers, note, notes, url  # noqa: F401
from tests.support.providers import acme, phones
from tests.support.servers import wait_for
from webhook_receiver import on, source_loader, testing
from webhook_receiver.sources import loader
from webhook_receiver.store import states

# ruff: noqa: F811

db = new_db()


# An app for each test


@pytest.fixture
def open_connections():
    """The connections that any pool has opened during the test, and that are neither closed nor freed."""
    opened = weakref.WeakSet()

    def add(_, record):
        opened.add(record)

    sa.event.listen(sa.Pool, "connect", add)
    yield lambda: sum(record.dbapi_connection is not None for record in opened)
    sa.event.remove(sa.Pool, "connect", add)


def dispose(app):
    with app.app_context():
        db.engine.dispose()


def test_apps_that_are_kept_hold_no_thread_and_no_connection_of_ours(url, open_connections):
    threads = set(threading.enumerate())
    kept = [add_receiver(bare_app(db, url)) for _ in range(3)]
    for app in kept:
        testing.deliver(app, acme)
        assert testing.work(app) == 1
    assert open_connections() == 3  # These are in the hosts' own pools.
    wait_for(lambda: set(threading.enumerate()) <= threads, 5)


def test_disposing_of_the_hosts_engine_closes_ours(url, open_connections):
    app = add_receiver(bare_app(db, url))
    assert post(app, acme.provider.unparse(event()), "application/json").status_code == 200
    dispose(app)
    assert open_connections() == 0


def test_an_app_that_is_dropped_is_freed_with_its_handlers(tmp_path):
    def used_app():
        app = add_receiver(bare_app(db, f"sqlite:///{tmp_path}/host.db"))
        on("acme")(lambda event: note(db, app.name))
        assert post(app, acme.provider.unparse(event()), "application/json").status_code == 200
        testing.work(app)
        return weakref.ref(app)

    def is_freed():
        gc.collect()
        return dropped() is None

    used_app()  # The first app's handlers are kept, for a factory that registers only once.
    dropped = used_app()
    used_app()
    wait_for(is_freed, 5)


# Getting through


class ClientWithItsOwnAddress(FlaskClient):
    def open(self, *args, **kwargs):
        return super().open(*args, base_url="https://shop.test", **kwargs)


def talisman(app):
    Talisman(app)


def trusted_hosts(app):
    app.config["TRUSTED_HOSTS"] = [".shop.test"]


def both(app):
    talisman(app)
    trusted_hosts(app)


def server_name(app):
    both(app)
    app.config.update(SERVER_NAME="www.shop.test:8443", APPLICATION_ROOT="/shop", PREFERRED_URL_SCHEME="https")


def own_client(app):
    both(app)
    app.test_client_class = ClientWithItsOwnAddress


@pytest.mark.parametrize("set_up", [talisman, trusted_hosts, both, server_name, own_client])
def test_a_delivery_gets_through_even_if_its_url_is_signed(set_up):
    app = bare_app(db, PHONES_SECRET="words")
    set_up(app)
    add_receiver(app, [acme, phones])
    assert [testing.deliver(app, module).status_code for module in (acme, phones)] == [200, 200]
    assert testing.work(app) == 2


def test_work_says_when_the_host_turned_a_delivery_away():
    app = add_receiver(bare_app(db))

    @app.before_request
    def gate():
        if (request.host, request.headers.get("X-Gate")) != ("shop.test", "open"):
            return "Sign in.", 403

    assert testing.deliver(app, acme).status_code == 403
    with pytest.raises(RuntimeError, match="answered 403 FORBIDDEN to POST /webhooks/acme"):
        testing.work(app)

    options = {"base_url": "http://shop.test", "headers": {"X-Gate": "open"}}
    assert testing.deliver(app, acme, b"not JSON", **options).json["error"] == "unreadable"
    assert testing.work(app) == 0
    testing.deliver(app, acme, **options)
    assert testing.work(app) == 1


# Fixtures that roll each test back


@contextmanager
def outer_transaction(app):
    with app.app_context():
        engine = db.engine
    with engine.connect() as connection:
        transaction = connection.begin()
        if engine.name == "sqlite":  # As SQLAlchemy's docs advise for savepoints, since sqlite3 would put this off.
            connection.exec_driver_sql("BEGIN")
        yield connection
        transaction.rollback()


@contextmanager
def session_on_a_connection(app):
    """SQLAlchemy's recipe for joining a session into an external transaction."""
    usual = db.session
    with outer_transaction(app) as connection:
        db.session = scoped_session(sessionmaker(connection, join_transaction_mode="create_savepoint"))
        try:
            yield connection
        finally:
            db.session.remove()
            db.session = usual


@contextmanager
def connection_for_an_engine(app):
    """The same for Flask-SQLAlchemy's own session, which takes its bind from db.engines."""
    with app.app_context():
        engines = db.engines
    with outer_transaction(app) as connection:
        engines[None] = connection
        try:
            yield connection
        finally:
            engines[None] = connection.engine


def job(text):
    note(db, text)


def handler(event):
    note(db, f"after {db.session.scalar(sa.select(db.notes.c.text))}")
    db.session.commit()
    assert not event.payload.get("fails")
    event.enqueue(job, "job")


@pytest.mark.parametrize("fixture", [session_on_a_connection, connection_for_an_engine])
def test_a_rollback_takes_the_event_and_all_that_came_of_it(url, fixture, monkeypatch):
    app = add_receiver(bare_app(db, url))
    app.before_request(lambda: db.session.execute(sa.select(db.notes)).close())
    on("acme")(handler)
    monkeypatch.setitem(loader.registered, "acme", None)
    source_loader("acme")(lambda: {name: {"SECRET": "words"} for name in notes(app) if name == "shop"})
    payload = event()

    for _ in range(2):
        with fixture(app) as connection, app.app_context():
            note(db, "shop")
            db.session.commit()
            answers = [testing.deliver(app, acme, payload, source="shop").json for _ in range(2)]
            assert [answer["accepted"] for answer in answers] == [1, 0]
            assert testing.work(app) == 1
            assert notes(app) == ["shop", "after shop", "job"]

            testing.deliver(app, acme, [event(fails=True), event()])
            with pytest.raises(AssertionError):
                testing.work(app)
            assert len(notes(app)) == 3
            assert connection.scalar(sa.text("SELECT count(*) FROM receiver_events WHERE state = 'pending'")) == 2
            if connection.dialect.name == "postgresql":
                assert connection.scalar(sa.text("SHOW idle_in_transaction_session_timeout")) == "0"
        assert notes(app) == []


def test_a_heartbeat_waits_for_a_slow_handler_in_a_tests_transaction(url, monkeypatch):
    app = add_receiver(bare_app(db, url, RECEIVER_LEASE_SECONDS=0.5))
    renewed = threading.Event()
    monkeypatch.setattr(states, "renew", lambda *_: renewed.set())

    @on("acme")
    def slow(event):
        note(db, "slow")
        renewed.clear()
        assert not renewed.wait(0.5)

    with connection_for_an_engine(app):
        testing.deliver(app, acme)
        assert (testing.work(app), notes(app)) == (1, ["slow"])
    assert notes(app) == []
