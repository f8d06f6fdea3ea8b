"""Throwaway PostgreSQL and Valkey servers."""

import glob
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psutil
import psycopg
import redis

from tests.support import forks, reaper
from webhook_receiver.standalone.services import valkey_server


def free_port():
    """It is left in TIME_WAIT: a server can bind it by number, but no parallel test is handed it meanwhile."""
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.create_connection(listener.getsockname()):
        listener.accept()[0].close()
        return listener.getsockname()[1]


def wait_for(condition, seconds=30):
    """The condition's first true value. The time is generous: it is a limit, never a measure."""
    deadline = time.monotonic() + seconds
    pause = 0.005
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} was still {value!r} after {seconds} s")
        time.sleep(pause)
        pause = min(pause * 2, 0.05)
    return value


def wait_for_zero(count, seconds=30):
    """The limit is on a standstill and not on the whole, which takes longer on a slow machine."""
    while left := count():
        wait_for(lambda: count() < left, seconds)


class Server:
    """A command that can be started, signalled along with its descendants, and started again."""

    def __init__(self, command, log=os.devnull, **options):
        self.command, self.log, self.options, self.process = [*map(str, command)], log, options, None

    def start(self):
        with open(os.devnull) as nothing, open(self.log, "ab") as log:
            self.process = forks.start(self.command, nothing, log, log, **self.options)
        wait_for(self.ready, 60)
        return self

    def ready(self):
        return True

    def family(self):
        with suppress(psutil.NoSuchProcess):
            if self.process and self.process.poll() is None:
                parent = psutil.Process(self.process.pid)
                return [parent, *parent.children(recursive=True)]
        return []

    def signal_all(self, number):
        family = self.family()
        # The leader dies last: if Ctrl-C cuts this short, the reaper finds the others through it.
        for member in reversed(family) if number == signal.SIGKILL else family:
            with suppress(psutil.NoSuchProcess):
                member.send_signal(number)
        return family

    def kill(self):
        self.signal_all(signal.SIGSTOP)  # so that none starts another meanwhile
        family = self.signal_all(signal.SIGKILL)
        if self.process:
            self.process.wait()
        wait_for(lambda: not any(map(is_running, family)))


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


class Valkey(Server):
    def __init__(self):
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.client = redis.Redis.from_url(self.url, retry=None)
        super().__init__([valkey_server(), "--bind", "127.0.0.1", "--port", self.port, "--save", ""])

    def ready(self):
        with suppress(redis.RedisError):
            return self.client.ping()

    def family(self):
        """It starts no process that lasts, and looking for descendants means reading every process's parent."""
        if self.process and self.process.poll() is None:
            return [psutil.Process(self.process.pid)]
        return []


def postgres_folder():
    """Where the server's programs are, or None. Debian keeps them off the PATH."""
    found = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=None)
    return found and Path(found).resolve().parent


class Postgres(Server):
    def __init__(self):
        self.port, self.folder = free_port(), tempfile.mkdtemp(prefix="receiver-pg-")
        reaper.entrust(folder=self.folder)
        options = {"cwd": self.folder}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            options["user"] = "nobody"
            shutil.chown(self.folder, "nobody")
        initdb = [postgres_folder() / "initdb", "-D", self.folder, "-U", "test", "-A", "trust", "-E", "UTF8"]
        subprocess.run([*initdb, "--locale=C", "--no-sync"], check=True, stdout=subprocess.DEVNULL, **options)
        command = [postgres_folder() / "postgres", "-D", self.folder, "-h", "127.0.0.1", "-p", self.port, "-k", ""]
        super().__init__([*command, "-c", "timezone=Asia/Kolkata"], **options)  # nothing may assume UTC

    def ready(self):
        with suppress(psycopg.OperationalError):
            return self.run("SELECT 1")

    def run(self, sql):
        with psycopg.connect(self.url("postgres"), autocommit=True, connect_timeout=3) as connection:
            cursor = connection.execute(sql)
            return cursor.fetchall() if cursor.description else None

    def url(self, name):
        return f"postgres://test:a-database-password@127.0.0.1:{self.port}/{name}"

    def new_database(self, options=""):
        name = f"test_{uuid.uuid4().hex}"
        self.run(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def remove(self):
        if self.family():
            self.signal_all(signal.SIGCONT)
            self.process.send_signal(signal.SIGQUIT)  # at once, but it frees its shared memory
            self.process.wait(30)
        shutil.rmtree(self.folder)


def pgbouncer_program():
    return shutil.which("pgbouncer", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


class PgBouncer(Server):
    """In transaction mode, in front of a Postgres."""

    def __init__(self, postgres):
        self.port, self.postgres = free_port(), postgres
        settings = Path(postgres.folder) / f"pgbouncer-{self.port}.ini"
        settings.write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port} user=test\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = transaction\nserver_round_robin = 1\n"
        )
        super().__init__([pgbouncer_program(), settings], **postgres.options)

    def ready(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True

    def url(self, direct):
        return direct.replace(f":{self.postgres.port}/", f":{self.port}/")


class Relay:
    """Stands for a name that can be moved: each new connection goes to whatever port is `target` by then."""

    def __init__(self, target, change=lambda data: data):
        self.target, self.change, self.listener = target, change, socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self.listener.close()

    def _accept(self):
        with suppress(OSError):
            while peer := self.listener.accept()[0]:
                server = socket.create_connection(("127.0.0.1", self.target))
                for ends in ((peer, server), (server, peer)):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink):
        with suppress(OSError), source, sink:
            while data := source.recv(65536):
                sink.sendall(self.change(data))
