"""One receiver with a database and a Redis of its own: in this process, and as the Procfile's real ones."""

import html
import json
import os
import sys
import textwrap
from contextlib import suppress
from pathlib import Path

import psutil
import sqlalchemy as sa

from tests.support import forks, site
from tests.support.providers import MADE_UP
from tests.support.servers import Server, Valkey, free_port, wait_for, wait_for_zero
from webhook_receiver import Provider, sandbox
from webhook_receiver.lib import http, times
from webhook_receiver.store import database, events, intake, rates

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
TOKEN, PASSWORD = "an-api-credential", "an admin password"
BARE_ENVIRONMENT = {
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    "LANG": "C.UTF-8",
    "TZ": "America/St_Johns",  # nothing may assume UTC
}


def secret_of(provider):
    """Base64 text, which suits every provider."""
    return f"Secret{provider}".ljust(44, "0")


def source_settings(module, api, name="default"):
    provider = module.provider.name
    prefix = (f"{provider}_" if name == "default" else f"{provider}__{name}__").upper()
    own = {"SECRET": secret_of(provider + name), "API_RATE": "0", **sandbox.source_settings(module, api, TOKEN)}
    if provider in ("acme", "rooms"):
        own |= {"API_URL": f"{api}/acme", "API_TOKEN": TOKEN}
    if "ID" in own and name != "default":
        own["ID"] = name
    return {prefix + setting: value for setting, value in own.items()}


class Stack:
    """Of the tests' own small app, unless a subclass says otherwise."""

    package, providers = site.__name__, MADE_UP

    def __init__(self, folder, database_url=None, **settings):
        self.folder, self.log_file, self.port = Path(folder), Path(folder) / "log", free_port()
        self.servers, self.app = [], None
        self.valkey = self.start_redis()
        self.url = f"http://127.0.0.1:{self.port}"
        self.env = {
            **BARE_ENVIRONMENT,
            "PYTHONPATH": f"{self.folder}{os.pathsep}{ROOT}",
            "INSTANCE_PATH": str(self.folder / "instance"),
            "DATABASE_URL": database_url or "",
            "REDIS_URL": self.valkey.url if self.valkey else "",
            "PORT": str(self.port),
            "GUNICORN_CMD_ARGS": f"--bind 127.0.0.1:{self.port}",
            "HANDLERS": "tests.support.handlers",
            "ADMIN_PASSWORD": PASSWORD,
            "SECRET_KEY": "a key for signing cookies",
        }
        self.log_file.touch()
        self.configure(**settings)
        with self.app.app_context():
            self.make_tables()
        # The processes run here, out of reach of a developer's own .env.
        (self.folder / "wsgi.py").write_text(f"from {self.package} import create_app\napp = create_app()\n")
        (self.folder / "gunicorn.conf.py").write_text(
            f"from {self.package}.gunicorn_settings import *\n"
            "from webhook_receiver.store import intake\n"
            f"intake.PATIENCE = {intake.PATIENCE}\n"  # as in this process, where conftest.py raises it
        )

    def start_redis(self):
        return Valkey().start()

    def create_app(self, environ):
        return site.create_app({**environ, "HANDLERS": ""}, self.providers)

    def make_tables(self):
        self.migrate()
        # No unique key, so that nothing can hide a repeated effect.
        self.sql("CREATE TABLE effects (place INTEGER, event_id BIGINT, provider TEXT, seen TEXT)")

    def migrate(self):
        self.db.create_all()

    def command(self, process):
        return {"web": ["gunicorn", "wsgi:app"], "worker": [*self.receiver, "worker"]}[process]

    @property
    def db(self):
        return self.app.extensions["sqlalchemy"]

    @property
    def receiver(self):
        return [sys.executable, "-m", self.package]

    def configure(self, **settings):
        """Change settings (None removes one), for this process at once and for others that start later."""
        self._disconnect()
        self.env = {name: str(value) for name, value in {**self.env, **settings}.items() if value is not None}
        self.app = self.create_app(self.env)
        self.client = self.app.test_client()

    def close(self):
        for server in filter(None, (*self.servers, self.valkey)):
            server.kill()
        self._disconnect()

    def empty(self):
        """The worker is left to finish first, or what it is doing would show in the next test."""
        self.settle()
        with suppress(TimeoutError):
            wait_for(lambda: not self.valkey.client.keys("rq:job:*"))
        left = self.rq_jobs()
        assert not left, f"RQ jobs were left in Redis: {left}"
        for table in ("events", "resources", "rejections", "counts", "effects"):
            self.sql(f"DELETE FROM {table}")
        for key in self.valkey.client.keys("receiver:pause:*"):
            self.valkey.client.delete(key)
        self.context.made.pop(rates._in_process, None)
        (self.folder / "go").unlink(missing_ok=True)
        self.api.calls.clear()
        self.api.scripts.clear()
        self.api.answers.clear()
        self.api.state.faults.clear()

    def rq_jobs(self):
        """Return the status and the queue of each RQ job that Redis holds, by its key."""
        client = self.valkey.client
        return {key: client.hmget(key, "status", "origin") for key in client.keys("rq:job:*")}

    def _disconnect(self):
        if self.app:
            with self.app.app_context():
                database.disconnect()

    # Real processes

    def spawn(self, command, **env):
        self.servers.append(Server(command, self.log_file, env={**self.env, **env}, cwd=self.folder))
        return self.servers[-1].start()

    def start_worker(self, processes=3, **env):
        options = [] if processes == 3 else ["--processes", processes]
        worker = self.spawn([*self.command("worker"), *options], **env)
        wait_for(lambda: len(self.listening(worker)) == processes, 60)
        return worker

    def run_rqs_own_worker(self, queue):
        """Until the queue is empty. Its exit is not waited for, since RQ now and then takes a minute over that."""
        self.spawn(["rq", "worker", "--burst", "--serializer", "json", queue])
        wait_for(lambda: "done, quitting" in self.log)

    def listening(self, worker):
        """Those of its processes that RQ knows of."""
        assert worker.process.poll() is None, self.log
        endings = [key.rpartition(b"-")[2] for key in self.valkey.client.smembers("rq:workers")]
        found = []
        for pid in sorted(int(ending) for ending in endings if ending.isdigit()):
            with suppress(ProcessLookupError, psutil.NoSuchProcess):
                if os.getsid(pid) == worker.process.pid:  # far cheaper than worker.family(), and this is polled
                    found.append(psutil.Process(pid))
        return found

    def start_web(self, **env):
        web = self.spawn(self.command("web"), **env)
        wait_for(self.health)
        return web

    def freeze(self, *processes):
        """SIGSTOP, at a moment when none of them holds SQLite's write lock, which nobody could then free."""
        with self.app.app_context(), self.db.engine.begin() as connection:
            connection.execute(sa.text("DELETE FROM counts WHERE 1 = 0"))
            for process in processes:
                process.suspend()
            wait_for(lambda: all(process.status() == psutil.STATUS_STOPPED for process in processes))

    def run(self, *command, **env):
        """To its end, as in another terminal."""
        return forks.run(command, input=env.get("INPUT", ""), cwd=self.folder, env={**self.env, **env})

    def page(self, path=""):
        return html.unescape(self.client.get(f"/dashboard/{path}", auth=("admin", PASSWORD)).text)

    def paused_handler(self):
        """The process whose handler is waiting at the gate."""
        marker = wait_for(lambda: next(self.folder.glob("waiting-*"), None))
        marker.unlink()
        return psutil.Process(int(marker.name.partition("-")[2]))

    def open_gate(self):
        (self.folder / "go").touch()

    def use_handlers(self, code):
        """In place of the usual handler, for processes that start later. The code may call `record`."""
        head = "from tests.support.handlers import *\ndel init_app\n"
        (self.folder / "mine.py").write_text(head + textwrap.dedent(code))
        self.env["HANDLERS"] = "mine"

    def health(self):
        with suppress(http.NoReply):
            return json.loads(http.request("GET", f"{self.url}/healthz", {}).body)

    @property
    def log(self):
        return self.log_file.read_text()

    # Sending

    def source(self, provider="acme", name="default"):
        return self.context.settings.sources[provider, name]

    @property
    def context(self):
        return self.app.extensions["webhook_receiver"]

    def provider(self, name):
        return self.context.modules[name].provider

    def sample(self, provider, *arguments, **options):
        return sandbox.sample(self.context.modules[provider], *arguments, **options)

    def bytes_of(self, payload, provider):
        own_form = type(self.provider(provider)).unparse is not Provider.unparse
        return self.provider(provider).unparse(payload) if own_form else json.dumps(payload).encode()

    def signed(self, body, provider="acme", name="default", at=None, type=None, host="http://localhost", suffix=""):
        """The path, bytes and headers of a correct delivery."""
        raw = body if isinstance(body, bytes) else self.bytes_of(body, provider)
        source, type = self.source(provider, name), type or sandbox.types(self.context.modules[provider])[0]
        path = self.provider(provider).path(source) + suffix
        return path, raw, self.provider(provider).sign_for(host + path, source, raw, at or times.now(), type)

    def post(self, body, provider="acme", name="default", headers=None, **signing):
        """Through the app in this process. `headers` go over the correct ones; None removes one."""
        path, raw, correct = self.signed(body, provider, name, **signing)
        sent = {name: value for name, value in {**correct, **(headers or {})}.items() if value is not None}
        return self.client.post(path, data=raw, headers=sent)

    def post_over_http(self, body, provider="acme"):
        path, raw, headers = self.signed(body, provider, host=self.url)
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
        with self.app.app_context(), self.db.engine.begin() as connection:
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
        wait_for_zero(self.pending, seconds)

    def pending(self):
        return self.count("events", "state = 'pending'")

    def effects(self):
        """What the committed handlers saw, in the order they ran."""
        return [json.loads(seen) for (seen,) in self.sql("SELECT seen FROM effects ORDER BY place")]
