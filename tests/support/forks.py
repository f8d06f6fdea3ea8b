"""Starts commands. Under pytest, our own are forked from a loaded process, at a tenth of the cost.

A fork is a real process with its own environment, folder, session and exit code. It differs in two ways:
the extension is already imported, and its memory is partly shared. A test of either takes the `fresh` fixture.
"""

import functools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support import fork_server, reaper

BIN = Path(sys.executable).parent
SCRIPTS = ("flask", "gunicorn", "receiver", "rq")

enabled = False  # conftest.py turns it on, so the benchmark and the drill start new interpreters


def start(command, stdin, stdout, stderr, **options):
    """Start a command in a session of its own, and return its Popen or its Fork. The streams are open files."""
    arguments = _python_arguments(command, options)
    if arguments:
        request = {"arguments": arguments, "env": options["env"], "cwd": str(options["cwd"])}
        process = Fork(command, _ask(request, stdin, stdout, stderr))
    else:
        streams = {"stdin": stdin, "stdout": stdout, "stderr": stderr}
        process = subprocess.Popen(command, start_new_session=True, **streams, **options)
    reaper.entrust(pid=process.pid)
    return process


def run(command, input="", timeout=120, **options):
    """Run a command to its end, and return a CompletedProcess with its output as text."""
    command = [str(word) for word in command]
    with _text_file() as stdin, _text_file() as stdout, _text_file() as stderr:
        stdin.write(input)
        stdin.seek(0)
        process = start(command, stdin, stdout, stderr, **options)
        try:
            process.wait(timeout)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(command, process.returncode, stdout.read(), stderr.read())


class Fork:
    """A child of the fork server, with as much of Popen's interface as the tests use."""

    def __init__(self, args, pid):
        self.args = args
        self.pid = pid
        self.returncode = None

    def poll(self):
        if self.returncode is None:
            self.returncode = _ask({"poll": self.pid})
        return self.returncode

    def wait(self, timeout=120):
        deadline = time.monotonic() + timeout
        while self.poll() is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired(self.args, timeout)
            time.sleep(0.02)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _python_arguments(command, options):
    """Return what follows `python` in the command, or None if a fork would not do as a new process does."""
    if not enabled or set(options) != {"env", "cwd"}:
        return None
    env = options["env"]
    if any(name.startswith("PYTHON") and name != "PYTHONPATH" for name in env):
        return None  # only a starting interpreter reads these
    for folder in (options["cwd"], *env.get("PYTHONPATH", "").split(os.pathsep)):
        if folder and Path(folder) != fork_server.ROOT and Path(folder, "webhook_receiver").exists():
            return None  # another copy of the extension
    program = Path(shutil.which(command[0], path=env.get("PATH")) or "")
    if program.parent != BIN:
        return None
    if program.name in SCRIPTS:
        return [str(program), *command[1:]]
    if program.name.startswith("python") and command[1:2] == ["-m"]:
        return command[1:]
    return None


def _ask(request, *streams):
    """Send the fork server a request, and return its answer. Each has its own channel, so threads may ask."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            socket.send_fds(_line(), [b"."], [each.fileno() for each in (theirs, *streams)])
        ours.settimeout(120)
        ours.sendall(json.dumps(request).encode() + b"\n")
        answer = ours.makefile().readline()
    assert answer, "The fork server has ended. Its traceback is on the standard error of the first test to use it."
    return json.loads(answer)


@functools.cache
def _line():
    """Start the fork server, and return the socket that leads to it. It ends when that closes."""
    ours, theirs = socket.socketpair()
    with theirs:
        subprocess.Popen(
            [sys.executable, "-P", fork_server.__file__, str(theirs.fileno())],
            env={"LANG": "C.UTF-8"},
            pass_fds=[theirs.fileno()],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
    return ours


def _text_file():
    return tempfile.TemporaryFile("w+", encoding="utf-8")
