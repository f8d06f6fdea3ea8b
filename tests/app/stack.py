"""The real app, with the Procfile's processes or with none."""

import shlex
import sqlite3
import threading
from unittest.mock import patch

import flask_migrate
import pytest
from werkzeug.serving import make_server

from app import create_app, providers
from tests.support.handlers import act
from tests.support.servers import Server, wait_for_zero
from tests.support.stack import ROOT, Stack
from webhook_receiver import handlers, on
from webhook_receiver.store import dispatch, redis
from webhook_receiver.worker import job

PROCFILE = dict(line.split(": ", 1) for line in (ROOT / "Procfile").read_text().splitlines())
_migrated = sqlite3.connect(":memory:")


class AppStack(Stack):
    package, providers = "app", providers.load()

    def create_app(self, environ):
        return create_app({**environ, "HANDLERS": ""})

    def migrate(self):
        flask_migrate.upgrade()

    def command(self, process):
        return shlex.split(PROCFILE[process])


class InlineStack(AppStack):
    """With no Redis and no processes, for speed: `settle` runs the worker's job here, with the tests' handler."""

    def start_redis(self):
        return None

    def create_app(self, environ):
        with (app := super().create_app(environ)).app_context():
            redis.do_without()
        return app

    def migrate(self):
        """On SQLite the migrations run once, and each later test gets a copy of the result."""
        if self.db.engine.dialect.name != "sqlite":
            return super().migrate()
        with self.db.engine.connect() as connection:
            database = connection.connection.driver_connection
            if _migrated.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
                super().migrate()
                database.backup(_migrated)
            else:
                _migrated.backup(database)

    def start_worker(self):
        return Server([])

    def start_web(self):
        self.web = make_server("127.0.0.1", self.port, lambda *request: self.app(*request), threaded=True)
        threading.Thread(target=self.web.serve_forever, args=[0.02], daemon=True).start()

    def close(self):
        if hasattr(self, "web"):
            self.web.shutdown()
        super().close()

    def settle(self):
        def work():
            for source in self.context.settings.sources.values():
                with self.db.engine.connect() as connection:
                    due = dispatch.front(connection, source, 1000)
                for ids in dispatch.batches(due):
                    job.run(ids)
            return self.pending()

        with self.app.app_context(), patch.object(handlers, "_registered", []):
            on("*", "*")(act)
            wait_for_zero(work)


with_real_processes = pytest.mark.parametrize("stack_class", [AppStack], ids=["real"])
