"""The dashboard and `check`, in a Flask app that was there first."""

import re

import pytest
from flask import Flask, request
from flask_sqlalchemy import SQLAlchemy

from tests.support.handlers import event
from tests.support.providers import acme
from tests.support.stack import PASSWORD, Stack
from webhook_receiver import Receiver
from webhook_receiver.dashboard import refusals
from webhook_receiver.store import capacity, database

READERS = {
    "nothing": lambda: None,
    "values": lambda: request.values,
    "form": lambda: request.form,
    "data": lambda: request.data,
    "get_data": lambda: request.get_data(),
    "get_json": lambda: request.get_json(force=True, silent=True),
}


class Host(Stack):
    providers = (acme,)

    def create_app(self, environ):
        url = environ["DATABASE_URL"].replace("postgres:", "postgresql+psycopg:")
        app = Flask(__name__)
        app.config["SQLALCHEMY_DATABASE_URI"] = url or f"sqlite:///{self.folder}/host.db"
        Receiver(app, SQLAlchemy(app), providers=[acme], dashboard="/receiver", environ=environ)
        return app

    def make_tables(self):
        self.db.create_all()

    def submit(self, path, **form):
        """Post a form to the dashboard, with its CSRF token, and follow the redirect."""
        token = re.search(r'name="csrf_token" value="([^"]+)"', self.client.get("/receiver/login").text)[1]
        return self.client.post(f"/receiver/{path}", data={**form, "csrf_token": token}, follow_redirects=True)


@pytest.fixture
def stack_class():
    return Host


@pytest.mark.parametrize("reader", READERS)
def test_forms_work_after_the_host_has_read_the_request(lite, reader):
    lite.configure(ADMIN_PASSWORD="é & = + %41")

    @lite.app.before_request
    def read():
        READERS[reader]()

    lite.post(event())
    assert lite.submit("login", password="wrong").status_code == 401
    assert "<h1>Overview</h1>" in lite.submit("login", password="é & = + %41").text
    assert "Discarded 1 event." in lite.submit("events/discard?id=1", count=1).text


def test_a_form_may_not_be_huge(lite):
    assert lite.submit("login", password=PASSWORD, padding="x" * 1024 * 1024).status_code == 413


def test_a_bulk_action_that_stops_early_names_the_hosts_command(lite, monkeypatch):
    lite.post(event(at="2020-01-01T00:00:00Z"))
    lite.submit("login", password=PASSWORD)
    monkeypatch.setattr(refusals, "PATIENCE", -1)
    assert "`flask receiver refusals retry --all`" in lite.submit("refusals/retry").text


def test_check_names_a_missing_column_and_does_not_suggest_create_all(stack):
    stack.sql("ALTER TABLE receiver_events DROP COLUMN pause_reason")
    report = stack.cli("receiver", "check").stdout
    assert re.search(r"FAIL .*receiver_events\.pause_reason.*flask db migrate", report)
    assert "up to date" not in report
    error = stack.cli("receiver", "events", "show", 1).stderr
    assert "lacks a column" in error and "flask db migrate" in error
    assert "create_all" not in report + error


def test_check_fails_for_a_missing_table_or_unique_index_and_notes_another_index(stack):
    assert "lacks" not in stack.cli("receiver", "check").stdout
    stack.sql("DROP INDEX receiver_events_by_time")
    report = stack.cli("receiver", "check").stdout
    assert re.search("note .*receiver_events_by_time", report) and "events can be stored" in report
    stack.sql("DROP INDEX receiver_events_once")
    assert re.search("FAIL .*receiver_events_once, .*flask db migrate", stack.cli("receiver", "check").stdout)
    stack.sql("DROP TABLE receiver_resources")
    assert re.search("FAIL .*receiver_resources.*create_all", stack.cli("receiver", "check").stdout)


def test_a_worker_does_not_warn_of_each_of_many_sources(lite):
    lite.configure(**{f"ACME__SHOP{number}__API_TOKEN": "a token" for number in range(100)})
    with lite.app.app_context():
        warnings = capacity.start_up_warnings()
    assert len(warnings) == 21
    assert warnings[-1] == "And 80 more. `flask receiver check --all-sources` lists them."
    assert lite.cli("receiver", "check", "--all-sources").stdout.count("has no effect until") == 100


def test_the_receivers_own_commits_are_fully_synced_on_macos_too(lite):
    with lite.app.app_context(), database.inbox_engine().connect() as connection:
        for pragma in ("fullfsync", "checkpoint_fullfsync"):
            assert connection.exec_driver_sql(f"PRAGMA {pragma}").scalar() == 1
