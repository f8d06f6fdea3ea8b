"""A host has settings, limits and hooks of its own, and webhooks get in all the same."""

import io
import json
from types import SimpleNamespace
from urllib.parse import parse_qsl

import pytest
import sqlalchemy as sa
from flask import Flask, request
from flask_limiter import Limiter
from flask_sqlalchemy import SQLAlchemy

from tests.extension.test_operating_a_host import READERS
from tests.support.handlers import event
from tests.support.hosts import add_receiver, bare_app, new_db, no_handlers, note, notes  # noqa: F401
from tests.support.providers import acme
from webhook_receiver import Receiver, SettingError, on, settings, testing, wire
from webhook_receiver.lib import times


def settings_of(config, environ):
    with add_receiver(bare_app(new_db(), **config), environ=environ).app_context():
        return settings()


def check(app):
    return app.test_cli_runner().invoke(args=["receiver", "check"]).stdout


@pytest.mark.parametrize("bare_in", ["config", "environ"])
@pytest.mark.parametrize("prefixed_in", ["config", "environ"])
def test_the_prefixed_name_wins_wherever_either_stands(bare_in, prefixed_in):
    places = {"config": {}, "environ": {}}
    places[bare_in].update(ADMIN_PASSWORD="the host's", RETENTION_DAYS="0")
    places[prefixed_in].update(RECEIVER_ADMIN_PASSWORD="ours", RECEIVER_RETENTION_DAYS="7")
    found = settings_of(**places)
    assert (found.admin_password, found.retention_days) == ("ours", 7)


def test_an_error_names_the_spelling_that_was_given_and_a_way_round_a_bare_one():
    with pytest.raises(SettingError, match=r"Error: RETENTION_DAYS takes .* set RECEIVER_RETENTION_DAYS\."):
        settings_of({"RETENTION_DAYS": 0}, {})
    with pytest.raises(SettingError, match=r"Error: RECEIVER_REDIS_URL must be .* URL\.$"):
        settings_of({"REDIS_URL": "redis://localhost"}, {"RECEIVER_REDIS_URL": "nonsense"})


def test_check_says_when_the_password_is_a_bare_key_in_the_apps_config():
    def report(environ, **config):
        return check(add_receiver(bare_app(new_db(), **config), environ=environ))

    assert "is ADMIN_PASSWORD in app.config" in report({"ADMIN_PASSWORD": "exported"}, ADMIN_PASSWORD="seed")
    assert "app.config" not in report({"RECEIVER_ADMIN_PASSWORD": "exported"}, ADMIN_PASSWORD="seed")
    assert "app.config" not in report({"ADMIN_PASSWORD": "exported"})
    assert "off until both RECEIVER_ADMIN_PASSWORD" in report({})


def test_the_dashboard_takes_and_names_the_prefixed_password():
    app = add_receiver(bare_app(new_db(), ADMIN_PASSWORD="seed", RECEIVER_ADMIN_PASSWORD="ours"))
    client = app.test_client()
    assert "<code>RECEIVER_ADMIN_PASSWORD</code>" in client.get("/receiver/login").text
    assert "with RECEIVER_ADMIN_PASSWORD" in client.get("/receiver/", auth=("admin", "seed")).text
    assert client.get("/receiver/", auth=("admin", "ours")).status_code == 200


def test_a_host_with_only_binds_is_told_what_it_lacks():
    app = Flask(__name__)
    app.config["SQLALCHEMY_BINDS"] = {"shop": "sqlite://"}
    with pytest.raises(SettingError, match="SQLALCHEMY_DATABASE_URI must be set"):
        Receiver(app, SQLAlchemy(app), providers=[acme])


@pytest.mark.filterwarnings("ignore:Using the in-memory storage")
@pytest.mark.parametrize("limiter_first", [True, False])
def test_flask_limiter_spares_webhooks_and_the_dashboard_and_nothing_else(limiter_first):
    app = bare_app(new_db(), RECEIVER_ADMIN_PASSWORD="ours")
    app.add_url_rule("/", "home", lambda: "home")
    limiter = Limiter(lambda: "everyone", default_limits=["2 per hour"], application_limits=["3 per hour"])
    steps = [limiter.init_app, add_receiver]
    for step in steps if limiter_first else reversed(steps):
        step(app)
    assert [testing.deliver(app, acme).status_code for _ in range(5)] == [200] * 5
    assert [app.test_client().get("/receiver/login").status_code for _ in range(5)] == [200] * 5
    assert [app.test_client().get("/").status_code for _ in range(3)] == [200, 200, 429]


def post(app, body, content_type, chunked=False):
    """Post a signed body."""
    with app.app_context():
        source = settings().sources["acme", "default"]
    headers = {**acme.provider.sign(source, body, times.now(), "update"), "Content-Type": content_type}
    environ = {}
    if chunked:
        headers["Transfer-Encoding"] = "chunked"
        environ["wsgi.input_terminated"] = True
    return app.test_client().post(
        "/webhooks/acme", input_stream=io.BytesIO(body), headers=headers, environ_overrides=environ
    )


def reading(app, reader):
    @app.before_request
    def read():
        READERS[reader]()

    return app


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("reader", ["nothing", "values", "get_data"])
def test_the_hosts_limit_on_bodies_is_for_its_own_views_alone(reader, chunked):
    app = reading(add_receiver(bare_app(new_db(), MAX_CONTENT_LENGTH=100)), reader)
    app.add_url_rule("/", "home", lambda: request.get_data(), methods=["POST"])
    body = json.dumps(event(padding="x" * 200_000)).encode()
    assert post(app, body, "application/json", chunked).json["accepted"] == 1
    assert post(app, b" " * (wire.MAX_BODY + 1), "application/json", chunked).status_code == 413
    assert app.test_client().post("/", data=body).status_code == 413


class Forms(acme.Acme):
    batches = False

    def parse(self, body):
        return dict(parse_qsl(body.decode()))


@pytest.mark.parametrize("reader", READERS)
def test_a_form_that_the_host_has_parsed_is_verified_as_it_was_sent(reader):
    db = new_db()
    module = SimpleNamespace(__name__=acme.__name__, provider=Forms())
    app = reading(add_receiver(bare_app(db, ACME_MAX_AGE=0), [module]), reader)
    on("acme")(lambda event: note(db, event.payload["text"]))
    assert post(app, b"type=sms&id=1&text=a%20b+%7e", "application/x-www-form-urlencoded").status_code == 200
    testing.work(app)
    assert notes(app) == ["a b ~"]


def test_an_attempt_leaves_the_session_class_and_other_engines_as_they_were():
    db = new_db()
    app = add_receiver(bare_app(db))
    usual = db.session.session_factory.class_
    on("acme")(lambda event: note(db, "handled"))
    testing.deliver(app, acme)
    testing.work(app)
    assert (notes(app), db.session.session_factory.class_) == (["handled"], usual)
    assert not sa.create_engine("sqlite://").dispatch.before_cursor_execute
