"""Clears up after a process however it ends, Ctrl-C and SIGKILL included.

Servers run in sessions of their own, where the terminal's signals do not reach them. This
script is told of each on its standard input, and acts when that closes.
"""

import functools
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import psutil


def entrust(**what):
    """pid=, of a process that leads its own session; or folder=."""
    if "pid" in what:
        what["born"] = psutil.Process(what["pid"]).create_time()
    print(json.dumps(what), file=_reaper().stdin, flush=True)


@functools.cache
def _reaper():
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(
        [sys.executable, __file__], stdin=subprocess.PIPE, text=True, start_new_session=True, **quiet
    )


def _end(pid, born):
    with suppress(psutil.NoSuchProcess, ProcessLookupError):
        if (leader := psutil.Process(pid)).create_time() != born:
            return  # the number has gone to someone else's process
        family = leader.children(recursive=True)
        if leader.name() == "postgres":  # so that it frees its shared memory
            leader.resume(), leader.send_signal(signal.SIGQUIT)
            psutil.wait_procs([leader], 2)
        with suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()


if __name__ == "__main__":
    for item in reversed([json.loads(line) for line in sys.stdin]):
        _end(**item) if "pid" in item else shutil.rmtree(item["folder"], ignore_errors=True)
