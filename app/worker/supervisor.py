"""The parent of the RQ workers. It replaces any that dies, and runs the sweep and retention.

Fetching and handling are separate processes, so that a slow API never holds up a handler,
and a handler that hangs or crashes never holds up a fetch.
"""

import gc
import multiprocessing
import signal
import time
from multiprocessing.process import BaseProcess

import sqlalchemy as sa
from flask import Flask

from app import queue
from app.config import settings
from app.lib import logs, stop
from app.models import db, events
from app.store import counts
from app.store.database import describe, process_name
from app.worker import retention, sweep
from app.worker.process import work

TICK = 0.1
GRACE_SECONDS = 25  # Heroku kills whatever is left 30 s after its SIGTERM


def supervise(app: Flask, handler_processes: int) -> None:
    stop.on_signals()
    gc.freeze()  # the children can then share the loaded app's memory
    children = [_start(app, step) for step in ["fetch", *["handle"] * handler_processes]]
    logs.info("worker", name=process_name(), handler_processes=handler_processes)
    dead: list[BaseProcess] = []
    next_sweep = next_beat = 0.0
    while not stop.asked:
        time.sleep(TICK)
        for place, child in enumerate(children):
            if not child.is_alive() and not stop.asked:
                logs.warning("worker", process=child.name, problem="it died", exit_code=child.exitcode)
                dead.append(child)
                children[place], next_sweep = _start(app, child.name), 0
        if stop.asked:
            break
        with queue.unless_redis_is_down():
            if time.monotonic() >= next_beat:
                next_beat = time.monotonic() + 1
                if queue.heartbeat(process_name()):  # Redis forgot us, so it forgot our jobs too
                    next_sweep = 0
            queue.ring_alarms()
        if time.monotonic() >= next_sweep:
            more_to_do = _housekeeping(dead)
            next_sweep = time.monotonic() + (TICK if more_to_do else settings().sweep_seconds)
    _stop(children)


def _start(app: Flask, step: str) -> BaseProcess:
    db.engine.dispose()  # a connection must not cross a fork
    signal.pthread_sigmask(signal.SIG_BLOCK, stop.SIGNALS)  # until the child has handlers of its own
    child = multiprocessing.get_context("fork").Process(target=work, args=(app, step), name=step)
    child.start()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, stop.SIGNALS)
    return child


def _housekeeping(dead: list[BaseProcess]) -> bool:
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
