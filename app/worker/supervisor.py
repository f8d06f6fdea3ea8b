"""The parent of the RQ workers. It replaces any that dies, and runs the sweep and retention.

Fetching and handling are separate processes, so that a slow API never holds up a handler,
and a handler that hangs or crashes never holds up a fetch.
"""

import gc
import multiprocessing
import os
import signal
import time
from contextlib import suppress
from multiprocessing.process import BaseProcess

import sqlalchemy as sa
from flask import Flask

from app import queue
from app.config import settings
from app.lib import logs, stop
from app.models import db, events
from app.store import counts
from app.store.database import describe, process_name, while_locked
from app.worker import retention, sweep
from app.worker.process import work

TICK = 0.1
GRACE_SECONDS = 25  # Heroku kills whatever is left 30 s after its SIGTERM


def supervise(app: Flask, handler_processes: int) -> None:
    stop.on_signals()
    gc.freeze()  # the children can then share the loaded app's memory
    children = [_start(app, step) for step in ["fetch", *["handle"] * handler_processes]]
    logs.info("worker", name=process_name(), handler_processes=handler_processes)
    watch = _Watch(children)
    dead: list[BaseProcess] = []
    while not stop.asked:
        for place, child in enumerate(children):
            if not child.is_alive() and not stop.asked:
                logs.warning("worker", process=child.name, problem="it died", exit_code=child.exitcode)
                dead.append(child)
                children[place], watch.next_sweep = _start(app, child.name), 0
        watch.tick()
        if time.monotonic() >= watch.next_sweep:
            watch.next_sweep = time.monotonic() + settings().sweep_seconds
            with while_locked(watch.tick):
                if _housekeeping(dead):
                    watch.next_sweep = 0
        time.sleep(TICK)
    _stop(children)


class _Watch:
    """What must go on even while the sweep waits for the database."""

    def __init__(self, children: list[BaseProcess]) -> None:
        self.next_sweep = self._next_beat = 0.0
        self._children, self._stopped_at = children, dict[int, float]()

    def tick(self) -> None:
        with queue.unless_redis_is_down():
            if time.monotonic() >= self._next_beat:
                self._next_beat = time.monotonic() + 1
                self._wake_stopped()
                if queue.heartbeat(process_name()):  # Redis forgot us, so it forgot our jobs too
                    self.next_sweep = 0
            queue.ring_alarms()

    def _wake_stopped(self) -> None:
        """Resume a child that has been stopped for longer than its lease, and so has lost its claims."""
        limit = settings().lease_seconds + settings().sweep_seconds + 2
        for pid in (child.pid for child in self._children if child.pid and hasattr(os, "waitid")):
            with suppress(ChildProcessError):
                if not os.waitid(os.P_PID, pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT):
                    self._stopped_at.pop(pid, None)
                elif time.monotonic() - self._stopped_at.setdefault(pid, time.monotonic()) > limit:
                    os.kill(pid, signal.SIGCONT)


def _start(app: Flask, step: str) -> BaseProcess:
    db.engine.dispose()  # a connection must not cross a fork
    signal.pthread_sigmask(signal.SIG_BLOCK, stop.SIGNALS)  # until the child has handlers of its own
    child = multiprocessing.get_context("fork").Process(target=work, args=(app, step), name=step)
    child.start()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, stop.SIGNALS)
    return child


def _housekeeping(dead: list[BaseProcess]) -> bool:
    """True if there is more to prune."""
    try:
        _recover(dead)
        sweep.sweep()
        counts.fold(oldest_minute=int(time.time() // 60) - 60)
        return retention.prune()
    except sa.exc.SQLAlchemyError as error:
        logs.warning("sweep", problem=describe(error))
        return False


def _recover(dead: list[BaseProcess]) -> None:
    """We know these are dead, so their events need not wait for the lease."""
    while dead:
        theirs = events.c.claim.startswith(f"{process_name(dead[-1].pid)}:", autoescape=True)
        cause = f"The worker process died with exit code {dead[-1].exitcode}. It was killed, crashed or hung."
        sweep.recover(theirs, cause)
        dead.pop()


def _stop(children: list[BaseProcess]) -> None:
    for child in children:
        child.terminate()
    queue.sign_off(process_name())
    deadline = time.monotonic() + GRACE_SECONDS
    for child in children:
        child.join(max(deadline - time.monotonic(), 0))
        child.kill()
        child.join()
    try:
        _recover([child for child in children if child.exitcode])
    except sa.exc.SQLAlchemyError as error:
        logs.warning("sweep", problem=describe(error))
