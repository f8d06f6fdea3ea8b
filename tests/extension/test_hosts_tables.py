"""The receiver's tables under a host's schema, naming convention and migrations."""

import sys

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from tests.conftest import make_stack
from tests.extension.test_host import SHOP, Shop
from tests.support.handlers import event
from tests.support.hosts import add_receiver, bare_app, new_db, no_handlers, url  # noqa: F401
from tests.support.providers import acme
from tests.support.servers import wait_for
from webhook_receiver import tables, testing

# ruff: noqa: F811

CONVENTIONS = {
    "none": None,
    "usual": {
        "ix": "ix_%(column_0_label)s",
        "uq": "uq_%(table_name)s_%(column_0_name)s",
        "ck": "ck_%(table_name)s_%(constraint_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s_%(referred_table_name)s",
        "pk": "pk_%(table_name)s",
    },
    "renaming": {"ix": "i_%(constraint_name)s"},
}


def changes(app):
    db = app.extensions["sqlalchemy"]
    with app.app_context(), db.engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"compare_server_default": True, "compare_type": True})
        return compare_metadata(context, db.metadata)


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_the_tables_work_and_never_look_changed(url, convention):
    db = new_db(metadata=sa.MetaData(naming_convention=CONVENTIONS[convention]))
    app = add_receiver(bare_app(db, url))
    assert changes(app) == []
    payload = event()
    assert [testing.deliver(app, acme, payload).json["accepted"] for _ in range(2)] == [1, 0]
    assert testing.work(app) == 1
    report = app.test_cli_runner().invoke(args=["receiver", "check"]).stdout
    assert "events can be stored" in report and "lacks" not in report


def test_tables_that_the_release_before_made_do_not_look_changed(url, monkeypatch):
    with monkeypatch.context() as before:
        before.setattr(tables, "_EMPTY", "")  # That release gave the default as a string.
        add_receiver(bare_app(new_db(), url))
    assert changes(add_receiver(bare_app(new_db(), url))) == []


class ShopInASchema(Shop):
    code = (
        SHOP.replace("SQLAlchemy()", 'SQLAlchemy(metadata=__import__("sqlalchemy").MetaData(schema="shop"))')
        .replace("Migrate(app, db)", "Migrate(app, db, include_schemas=True, compare_server_default=True)")
        .replace("queue().enqueue(follow_up)", "event.enqueue(follow_up)")
    )

    def make_tables(self):
        self.sql("CREATE SCHEMA shop")


def test_a_host_with_a_schema_migrates_receives_handles_and_checks(request, tmp_path):
    stack = make_stack(request, ShopInASchema, tmp_path, "postgresql")
    steps = "import flask_migrate as m; from wsgi import app; app.app_context().push()"
    result = stack.run(sys.executable, "-c", f"{steps}; m.init(); m.migrate(); m.upgrade()")
    assert result.returncode == 0, result.stderr
    assert stack.run("flask", "db", "check").returncode == 0

    assert stack.post([event(thing="1"), event(thing="2")]).json["accepted"] == 2
    assert stack.post(event(), headers={"X-Acme-Signature": "wrong"}).status_code == 401
    stack.start_worker()
    wait_for(lambda: stack.count("shop.receiver_events", "state = 'done'") == 4)
    assert sorted(stack.sql("SELECT name FROM shop.events")) == [("Encore",), ("Encore",), ("Gala 1",), ("Gala 2",)]
    for command in ("events show 1", "refusals list", "erase acme thing 1 --yes", "check"):
        result = stack.cli("receiver", *command.split())
        assert result.exit_code == 0, result.output
    for page in ("", "events", "events/2", "refusals", "metrics"):
        assert stack.client.get(f"/receiver/{page}", auth=("admin", stack.env["ADMIN_PASSWORD"])).status_code == 200
