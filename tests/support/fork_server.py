"""A script that imports the libraries and the extension once, and forks a process for each command it is sent.

A new interpreter spends over a second on those imports, and the tests start hundreds. See forks.py for the
other end. No app is imported here, so each process finds its own: the real one, or a test's changed copy.
"""

import gc
import importlib
import json
import os
import runpy
import secrets
import socket
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]

# Nothing here may read the environment or the current folder on import. gunicorn does, so it is left out.
LOADED = [
    "alembic.command",
    "flask_migrate",
    "flask_sqlalchemy",
    "psycopg",
    "rq.cli",
    "sqlalchemy.dialects.postgresql",
    "sqlalchemy.dialects.sqlite",
    "sqlite3",
    "webhook_receiver",
    "webhook_receiver.dashboard",
    "webhook_receiver.standalone",
]


def serve(line):
    """Answer requests until the tests end, and exit. Only a forked child returns, with its request."""
    while True:
        _, descriptors, _, _ = socket.recv_fds(line, 1, 4)
        if not descriptors:
            os._exit(0)
        channel, *streams = descriptors
        with socket.socket(fileno=channel) as asker:
            request = json.loads(asker.makefile().readline())
            if "poll" in request:
                answer(asker, exit_code(request["poll"]))
            elif os.fork() == 0:
                line.close()
                os.setsid()
                for number, stream in enumerate(streams):
                    os.dup2(stream, number)
                    os.close(stream)
                answer(asker, os.getpid())
                return request
        for stream in streams:
            os.close(stream)


def answer(asker, value):
    asker.sendall(json.dumps(value).encode() + b"\n")


def exit_code(pid):
    """Return a child's exit code as subprocess gives it, or None while the child runs."""
    ended, status = os.waitpid(pid, os.WNOHANG)
    return os.waitstatus_to_exitcode(status) if ended else None


def take_a_name():
    """Give this start a name of its own, or all the workers of a test would be counted as one.

    This relies on _THIS_START being the only value that the extension draws on import.
    """
    database = sys.modules["webhook_receiver.store.database"]
    host = database._THIS_START.rpartition("-")[0]
    database._THIS_START = f"{host}-{secrets.token_hex(4)}"


def become(arguments, env, cwd):
    """Do what `python *arguments` would do with that environment, in that folder."""
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    time.tzset()
    take_a_name()

    is_module = arguments[0] == "-m"
    first = os.getcwd() if is_module else os.path.dirname(arguments[0])
    named = [os.path.abspath(folder) for folder in env.get("PYTHONPATH", "").split(os.pathsep) if folder]
    sys.path[:0] = [first, *named]
    importlib.invalidate_caches()

    if is_module:
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        runpy.run_path(arguments[0], run_name="__main__")


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT))
    for name in LOADED:
        importlib.import_module(name)
    sys.path.remove(str(ROOT))
    gc.freeze()  # so that a child's collector does not copy all this memory
    # The child ends as any script does, with its own exit code and its atexit functions.
    become(**serve(socket.socket(fileno=int(sys.argv[1]))))
