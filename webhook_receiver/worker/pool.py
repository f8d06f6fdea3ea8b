"""`receiver worker`: the parent process. It keeps the working processes alive, and does the chores.

All the chores share one loop, so none does work that grows with the backlog.
"""

import gc
import io
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import sqlalchemy as sa
from redis import RedisError
from rq.scheduler import RQScheduler
from rq.serializers import JSONSerializer

from webhook_receiver.context import settings
from webhook_receiver.fetching import fetch
from webhook_receiver.lib import logs, stop
from webhook_receiver.store import counts, queues, states, upkeep
from webhook_receiver.store.database import checkpoint, describe, disconnect, process_name, transaction, while_locked
from webhook_receiver.store.redis import redis, unless_redis_is_down
from webhook_receiver.worker import process, retention, sweep
from webhook_receiver.worker.fairness import Occupancy

TICK = 0.2
MAX_THREADS = 250  # in the whole pool; a small dyno allows 256
OTHER_THREADS = 11  # in each process, besides those that fetch
GRACE_SECONDS = 25  # Heroku kills whatever is left 30 s after its SIGTERM.
CHART_MINUTES = 60  # The totals keep each minute apart for this long.


class Pool:
    """So many forked processes, and the loop that looks after them."""

    def __init__(self, processes: int) -> None:
        self._pids: list[int | None] = [None] * processes
        self._occupancy = Occupancy(processes)
        self._dead: dict[int, int] = {}  # the exit code of each process whose claims are yet to be recovered, by pid
        self._next_time: dict[str, float] = {}  # of each periodic task
        self._threads_before_fork = {thread.name for thread in threading.enumerate()}
        # RQ's scheduler serves only the user's delayed follow-ups. An event's retry is timed by the database.
        self._scheduler = RQScheduler(
            [queues.queue_name()], redis(), logging_level=logging.ERROR, serializer=JSONSerializer
        )
        threads_for_fetching = MAX_THREADS // processes - OTHER_THREADS
        fetch.max_threads = max(min(fetch.max_threads, threads_for_fetching), 4)

    def run(self) -> None:
        """Work until SIGTERM or SIGINT, then let the processes finish what they have in hand."""
        stop.on_signals()
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(line_buffering=True)  # A handler's print() then shows at once, even in a pipe.
        gc.freeze()  # The processes can then share the loaded app's memory.
        logs.info("worker", name=process_name(), processes=len(self._pids))
        has_caught_up = False
        while not stop.asked:
            # The database may be away when the worker starts, so this is tried at each sweep until it has worked.
            if not has_caught_up and self._is_time("catch up", settings().sweep_seconds):
                has_caught_up = bool(self._chore(_after_a_restart))
            self._reap()
            self._fork_missing()
            self._chore(self._recover_dead)
            self._chore(sweep.dispatch_due)
            self._every_sweep("sweep", sweep.sweep)
            self._every_sweep("fold", _fold_counts)
            self._every_sweep("prune", retention.prune)
            self._queue_delayed_follow_ups()
            time.sleep(TICK)
        self._stop()

    # The processes

    def _fork_missing(self) -> None:
        for index, pid in enumerate(self._pids):
            if pid is None:
                self._pids[index] = self._fork(index)
                self._threads_before_fork = set()  # Only the first process warns of lost threads, so it is said once.

    def _fork(self, index: int) -> int:
        """Start a process, and return its pid. In the child this never returns."""
        disconnect()  # A database connection must not cross a fork.
        sys.stdout.flush()  # What is buffered would otherwise be printed by both.
        signal.pthread_sigmask(signal.SIG_BLOCK, stop.SIGNALS)  # Python drops a signal that lands within a fork.
        pid = os.fork()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, stop.SIGNALS)
        if pid:
            return pid
        _warn_of_lost_threads(self._threads_before_fork)
        process.Process(self._occupancy, index).run()
        for number in stop.SIGNALS:  # Python drops its handlers as it exits, and a late signal would look like a crash.
            signal.signal(number, signal.SIG_IGN)
        # The child exits as any program does, so its `atexit` functions run and its clients flush.
        # Under multiprocessing they would be skipped or cleared, depending on Python's version.
        sys.exit()

    def _reap(self) -> None:
        """Notice the processes that have ended."""
        for index, pid in enumerate(self._pids):
            if pid is None:
                continue
            has_ended, status = os.waitpid(pid, os.WNOHANG)
            if not has_ended:
                continue
            self._pids[index] = None
            self._occupancy.leave(index)
            exit_code = os.waitstatus_to_exitcode(status)
            if exit_code:
                logs.warning("worker", problem="a process died", exit_code=exit_code)
                self._dead[pid] = exit_code
                with unless_redis_is_down():
                    redis().delete(process.key_of(pid))

    def _recover_dead(self) -> None:
        """Take back the claims of processes that died. They are known to be dead, so no lease need run out."""
        for pid, code in list(self._dead.items()):
            limit = settings().name_of("HANDLER_TIMEOUT")
            cause = f"The worker process died with exit code {code}: it was killed, crashed or outran {limit}."
            sweep.recover_process(process_name(pid), cause)
            del self._dead[pid]

    def _stop(self) -> None:
        self._signal_and_wait(signal.SIGTERM, GRACE_SECONDS)
        self._signal_and_wait(signal.SIGKILL, 2)
        self._chore(self._recover_dead)
        self._chore(checkpoint)
        with suppress(RedisError):
            self._scheduler.release_locks()

    def _signal_and_wait(self, number: signal.Signals, seconds: float) -> None:
        for pid in filter(None, self._pids):
            os.kill(pid, number)
        deadline = time.monotonic() + seconds
        while any(self._pids) and time.monotonic() < deadline:
            time.sleep(0.02)
            self._reap()

    # The chores

    def _every_sweep(self, name: str, chore: Callable[[], bool | None]) -> None:
        """Do a chore every SWEEP_SECONDS. If it returns True it has more to do, and goes on at the next tick."""
        if self._is_time(name, settings().sweep_seconds):
            has_more = self._chore(chore)
            if has_more:
                self._next_time[name] = 0

    def _chore(self, chore: Callable[[], bool | None]) -> bool | None:
        """Do a chore and return its answer. If the database fails, say so now and then, and return None."""
        try:
            with while_locked(_give_up_if_stopping):
                return chore()
        except sa.exc.SQLAlchemyError as error:
            if self._is_time("warn", 15):
                logs.warning("sweep", problem=describe(error))
            return None

    def _queue_delayed_follow_ups(self) -> None:
        with unless_redis_is_down():
            if self._is_time("take the scheduler's lock", 20):
                self._scheduler.acquire_locks()
            if self._is_time("schedule", 1):
                self._scheduler.enqueue_scheduled_jobs()

    def _is_time(self, name: str, every: float) -> bool:
        """Whether so many seconds have passed since this last said yes for that name."""
        if time.monotonic() < self._next_time.get(name, 0):
            return False
        self._next_time[name] = time.monotonic() + every
        return True


def _after_a_restart() -> bool:
    """Follow what an operator may have done before the restart: moved the database, or corrected a credential."""
    for sentence in upkeep.mend_sequences():
        logs.warning("worker", problem=sentence)
    with transaction() as connection:
        states.hasten_denied(connection)
    return True


def _fold_counts() -> None:
    counts.fold(oldest_minute=counts.this_minute() - CHART_MINUTES)


def _give_up_if_stopping() -> None:
    if stop.asked:
        raise sa.exc.TimeoutError("SQLite's write lock is taken")


def _warn_of_lost_threads(before_fork: set[str]) -> None:
    lost = before_fork - {thread.name for thread in threading.enumerate()}
    if lost:
        cure = "make its client inside the handler, or again with os.register_at_fork(after_in_child=...)"
        problem = f"started on import, and gone after the fork: {cure}"
        logs.warning("worker", threads=",".join(sorted(lost)), problem=problem)
