"""`receiver worker`: RQ's pool of processes and its scheduler, with the sweep and retention."""

import gc
import itertools
import logging
import signal
import threading
import time
from contextlib import suppress
from multiprocessing.process import BaseProcess
from typing import Any

import sqlalchemy as sa
from redis import RedisError
from rq.scheduler import RQScheduler
from rq.serializers import JSONSerializer
from rq.worker_pool import ForkProcess, WorkerData, WorkerPool

from webhook_receiver.context import settings
from webhook_receiver.fetching import fetch
from webhook_receiver.lib import logs, stop
from webhook_receiver.store import counts, states, upkeep
from webhook_receiver.store.database import (
    checkpoint,
    describe,
    disconnect,
    process_name,
    transaction,
    while_locked,
)
from webhook_receiver.store.dispatch import queue
from webhook_receiver.store.redis import redis, unless_redis_is_down
from webhook_receiver.tables import tables
from webhook_receiver.worker import liveness, process, retention, sweep
from webhook_receiver.worker.fairness import Occupancy

TICK = 0.2
MAX_THREADS = 250  # in the whole pool; a small dyno allows 256
OTHER_THREADS = 11  # in each process, besides those that fetch
GRACE_SECONDS = 25  # Heroku kills whatever is left 30 s after its SIGTERM


class Pool(WorkerPool):
    def __init__(self, processes: int) -> None:
        self.names = liveness.queue_names()
        super().__init__(self.names, redis(), processes)
        self.occupancy, self.index_of = Occupancy(processes, self.names), dict[str, int]()
        fetch.max_threads = max(min(fetch.max_threads, MAX_THREADS // processes - OTHER_THREADS), 4)
        self.dead: list[BaseProcess] = []
        # For the user's own delayed jobs. Retries of events are timed by the database, which cannot lose them.
        self.scheduler = RQScheduler([queue().name], redis(), logging_level=logging.ERROR, serializer=JSONSerializer)
        self._threads = [thread.name for thread in threading.enumerate()]
        self._next: dict[str, float] = {}

    def run(self) -> None:
        stop.on_signals()
        gc.freeze()  # the children can then share the loaded app's memory
        logs.info("worker", name=process_name(), processes=self.num_workers)
        self._chore(_after_a_restart)
        while not stop.asked:
            self.check_workers()  # starts them, and replaces any that has died
            self._chore(self._recover_dead, sweep.dispatch_due)
            if self._is_time("sweep", settings().sweep_seconds):
                self._chore(sweep.sweep, self._tidy)
            self._schedule()
            time.sleep(TICK)
        self._stop()

    def start_worker(self, *arguments: Any, **options: Any) -> None:
        disconnect()  # a connection must not cross a fork
        signal.pthread_sigmask(signal.SIG_BLOCK, stop.SIGNALS)  # until the child has handlers of its own
        super().start_worker(*arguments, **options)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, stop.SIGNALS)

    def get_worker_process(self, name: str, *_: Any, **__: Any) -> BaseProcess:
        self.index_of[name] = index = next(n for n in itertools.count() if n not in self.index_of.values())
        threads, self._threads = self._threads, []  # the first process speaks for all
        return ForkProcess(target=process.work, args=(self.names, self.occupancy, index, threads))

    def reap_workers(self) -> None:
        """As RQ's, without waiting a tenth of a second on each."""
        for data in [data for data in self.worker_dict.values() if not data.process.is_alive()]:
            self.handle_dead_worker(data)

    def handle_dead_worker(self, worker_data: WorkerData) -> None:
        super().handle_dead_worker(worker_data)
        self.occupancy.leave(self.index_of.pop(worker_data.name))
        if worker_data.process.exitcode:
            logs.warning("worker", problem="a process died", exit_code=worker_data.process.exitcode)
            self.dead.append(worker_data.process)
            with unless_redis_is_down():
                redis().delete(process.Worker.redis_worker_namespace_prefix + process_name(worker_data.pid))

    def _recover_dead(self) -> None:
        """We know these are dead, so their events need not wait for the lease."""
        events = tables().events
        while self.dead:
            theirs = events.c.claim.startswith(f"{process_name(self.dead[-1].pid)}:", autoescape=True)
            code = self.dead[-1].exitcode
            cause = f"The worker process died with exit code {code}: it was killed, crashed or outran HANDLER_TIMEOUT."
            sweep.recover(theirs, cause)
            self.dead.pop()

    def _tidy(self) -> None:
        counts.fold(oldest_minute=int(time.time() // 60) - 60)
        if retention.prune():
            del self._next["sweep"]  # there is more

    def _schedule(self) -> None:
        with unless_redis_is_down():
            if self._is_time("lock", 20):
                self.scheduler.acquire_locks()
            if self._is_time("schedule", 1):
                self.scheduler.enqueue_scheduled_jobs()

    def _chore(self, *steps: Any) -> None:
        try:
            with while_locked(_give_up_if_stopping):
                for step in steps:
                    step()
        except sa.exc.SQLAlchemyError as error:
            if self._is_time("complaint", 15):
                logs.warning("sweep", problem=describe(error))

    def _is_time(self, what: str, every: float) -> bool:
        if due := time.monotonic() >= self._next.get(what, 0):
            self._next[what] = time.monotonic() + every
        return due

    def _stop(self) -> None:
        self.stop_workers()  # type: ignore[no-untyped-call]
        deadline = time.monotonic() + GRACE_SECONDS
        for data in self.worker_dict.values():
            data.process.join(max(deadline - time.monotonic(), 0))
            data.process.kill()
            data.process.join()
        self.reap_workers()
        self._chore(self._recover_dead, checkpoint)
        with suppress(RedisError):
            self.scheduler.release_locks()


def _after_a_restart() -> None:
    for sentence in upkeep.mend_sequences():
        logs.warning("worker", problem=sentence)
    with transaction() as connection:
        states.hasten_denied(connection)


def _give_up_if_stopping() -> None:
    if stop.asked:
        raise sa.exc.TimeoutError("SQLite's write lock is taken")
