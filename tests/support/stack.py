"""One receiver with a database and a Redis of its own: in this process, and as the Procfile's real ones."""

import json
import os
import shlex
import sys
from contextlib import suppress
from pathlib import Path

import flask_migrate
import psutil
import sqlalchemy as sa

from app import create_app, db, sandbox
from app.lib import http, times
from app.providers import PROVIDERS
from app.store import events
from tests.support.servers import Server, Valkey, free_port, wait_for

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
PROCFILE = dict(line.split(": ", 1) for line in (ROOT / "Procfile").read_text().splitlines())
TOKEN, PASSWORD = "an-api-credential", "an admin password"
BARE_ENVIRONMENT = {
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    "LANG": "C.UTF-8",
    "TZ": "America/St_Johns",  # nothing may assume UTC
}


def secret_of(provider):
    """Base64 text, which suits every provider."""
    return f"Secret{provider}".ljust(44, "0")


def source_settings(provider, api, name="default"):
    prefix = (f"{provider}_" if name == "default" else f"{provider}__{name}__").upper()
    own = {"SECRET": secret_of(provider + name), "API_RATE": "0", **sandbox.source_settings(provider, api, TOKEN)}
    if provider == "acme":
        own |= {"API_URL": f"{api}/acme", "API_TOKEN": TOKEN}
    if "ID" in own and name != "default":
        own["ID"] = name
    return {prefix + setting: value for setting, value in own.items()}


class Stack:
    def __init__(self, folder, database_url=None, **settings):
        self.folder, self.log_file, self.port = Path(folder), Path(folder) / "log", free_port()
        self.valkey, self.servers, self.app = Valkey().start(), [], None
        self.url = f"http://127.0.0.1:{self.port}"
        self.env = {
            **BARE_ENVIRONMENT,
            "PYTHONPATH": str(ROOT),
            "INSTANCE_PATH": str(self.folder / "instance"),
            "DATABASE_URL": database_url or "",
            "REDIS_URL": self.valkey.url,
            "PORT": str(self.port),
            "GUNICORN_CMD_ARGS": f"--bind 127.0.0.1:{self.port}",
            "HANDLERS": "tests.support.handlers",
            "ADMIN_PASSWORD": PASSWORD,
            "SECRET_KEY": "a key for signing cookies",
        }
        self.log_file.touch()
        self.configure(**settings)
        with self.app.app_context():
            flask_migrate.upgrade()
        # No unique key, so that nothing can hide a repeated effect.
        self.sql("CREATE TABLE effects (place INTEGER, event_id BIGINT, provider TEXT, seen TEXT)")
        # The processes run here, out of reach of a developer's own .env.
        for name in ("wsgi.py", "gunicorn.conf.py"):
            (self.folder / name).symlink_to(ROOT / name)

    def configure(self, **settings):
        """Change settings (None removes one), for this process at once and for others that start later."""
        self._disconnect()
        self.env = {name: str(value) for name, value in {**self.env, **settings}.items() if value is not None}
        self.app = create_app(self.env)
        self.client = self.app.test_client()

    def close(self):
        for server in (*self.servers, self.valkey):
            server.kill()
        self._disconnect()

    def empty(self):
        for table in ("events", "resources", "rejections", "counts", "effects"):
            self.sql(f"DELETE FROM {table}")
        for key in self.valkey.client.keys("receiver:pause:*"):
            self.valkey.client.delete(key)
        self.app.extensions.pop("limiter", None)
        self.api.calls.clear()
        self.api.scripts.clear()
        self.api.state.faults.clear()

    def _disconnect(self):
        if self.app:
            with self.app.app_context():
                for engine in db.engines.values():
                    engine.dispose()

    # Real processes

    def spawn(self, command, **env):
        self.servers.append(Server(command, self.log_file, env={**self.env, **env}, cwd=self.folder))
        return self.servers[-1].start()

    def start_worker(self, **env):
        worker = self.spawn(shlex.split(PROCFILE["worker"]), **env)
        wait_for(lambda: len(worker.family()) == 4)
        return worker

    def start_web(self, **env):
        web = self.spawn(shlex.split(PROCFILE["web"]), **env)
        wait_for(self.health)
        return web

    def freeze(self, *processes):
        """SIGSTOP, at a moment when none of them holds SQLite's write lock, which nobody could then free."""
        with self.app.app_context(), db.engine.begin() as connection:
            connection.execute(sa.text("DELETE FROM counts WHERE 1 = 0"))
            for process in processes:
                process.suspend()
            wait_for(lambda: all(process.status() == psutil.STATUS_STOPPED for process in processes))

    def health(self):
        with suppress(http.NoReply):
            return json.loads(http.request("GET", f"{self.url}/healthz", {}).body)

    @property
    def log(self):
        return self.log_file.read_text()

    # Sending

    def source(self, provider="acme", name="default"):
        return self.app.config["SETTINGS"].sources[provider, name]

    def signed(self, body, provider="acme", name="default", at=None, type=None):
        """The path, bytes and headers of a correct delivery."""
        raw = body if isinstance(body, bytes) else json.dumps(body).encode()
        source, type = self.source(provider, name), type or sandbox.types(provider)[0]
        return (PROVIDERS[provider].path(source), raw, PROVIDERS[provider].sign(source, raw, at or times.now(), type))

    def post(self, body, provider="acme", name="default", headers=None, **signing):
        """Through the app in this process. `headers` go over the correct ones; None removes one."""
        path, raw, correct = self.signed(body, provider, name, **signing)
        sent = {name: value for name, value in {**correct, **(headers or {})}.items() if value is not None}
        return self.client.post(path, data=raw, headers=sent)

    def post_over_http(self, body, provider="acme"):
        path, raw, headers = self.signed(body, provider)
        return http.request("POST", self.url + path, headers, raw)

    def handled(self, body, provider="acme", **options):
        """Post one event, wait for it to finish, and return it in full."""
        assert self.post(body, provider, **options).json == {"accepted": 1, "duplicates": 0, "rejected": 0}
        self.settle()
        return self.events()[-1]

    def stored(self, type, id, provider="acme"):
        shown = self.cli("resources", "show", provider, type, id)
        return json.loads(shown.stdout) if shown.exit_code == 0 else None

    def cli(self, *words, **options):
        result = self.app.test_cli_runner().invoke(args=[*map(str, words)], catch_exceptions=False, **options)
        result.rows = [json.loads(line) for line in result.stdout.splitlines()] if "--json" in words else None
        return result

    # Looking

    def sql(self, statement, **values):
        with self.app.app_context(), db.engine.begin() as connection:
            result = connection.execute(sa.text(statement) if isinstance(statement, str) else statement, values)
            return result.all() if result.returns_rows else None

    def count(self, table, where="1 = 1"):
        return self.sql(f"SELECT count(*) FROM {table} WHERE {where}")[0][0]

    def events(self, **filters):
        """In full, oldest first."""
        with self.app.app_context():
            rows = [row for page in events.pages(events.Filter(**filters)) for row in page]
            return list(filter(None, map(events.detail, sorted(row.id for row in rows))))  # None if since pruned

    def settle(self, seconds=40):
        wait_for(lambda: not self.count("events", "state = 'pending'"), seconds)

    def effects(self):
        """What the committed handlers saw, in the order they ran."""
        return [json.loads(seen) for (seen,) in self.sql("SELECT seen FROM effects ORDER BY place")]
