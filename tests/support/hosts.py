"""Small apps of a host's own, made in this process."""

import pytest
import sqlalchemy as sa
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from tests.conftest import DATABASES
from tests.support.providers import acme
from webhook_receiver import Receiver, handlers


@pytest.fixture(autouse=True)
def no_handlers(monkeypatch):
    """Start each test with no handlers."""
    monkeypatch.setattr(handlers, "_registered", [])


@pytest.fixture(params=DATABASES)
def url(request, tmp_path):
    """The URL of an empty database, once of each kind."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/host.db"
    return request.getfixturevalue("postgres").new_database().replace("postgres:", "postgresql+psycopg:")


def new_db(**options):
    """Return a `db` with one table of the host's own, as `db.notes`."""
    db = SQLAlchemy(**options)
    db.notes = db.Table("notes", sa.Column("text", sa.Text))
    return db


def bare_app(db, url="sqlite://", **config):
    """Return an app that has no Receiver yet."""
    app = Flask(__name__)
    app.config.update({"SQLALCHEMY_DATABASE_URI": url, "SECRET_KEY": "the host's", "ACME_SECRET": "words", **config})
    db.init_app(app)
    return app


def add_receiver(app, providers=(acme,), environ=None):
    """Add the receiver and make the tables. Return the app."""
    db = app.extensions["sqlalchemy"]
    Receiver(app, db, providers=providers, dashboard="/receiver", environ=environ or {})
    with app.app_context():
        db.create_all()
    return app


def note(db, text):
    db.session.execute(sa.insert(db.notes).values(text=text))


def notes(app):
    db = app.extensions["sqlalchemy"]
    with app.app_context():
        return db.session.scalars(sa.select(db.notes.c.text)).all()
