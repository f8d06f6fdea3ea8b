"""One process of the pool: an RQ worker that shares itself fairly between queues, outlives Redis, and stops gently."""

import atexit
import logging
import os
import signal
import threading
import time
from contextlib import suppress
from types import TracebackType
from typing import Any

from flask import current_app
from redis import Redis, RedisError
from rq import Queue, SimpleWorker, worker_registration
from rq.exceptions import StopRequested
from rq.job import Job
from rq.serializers import JSONSerializer
from rq.suspension import is_suspended
from sqlalchemy.exc import SQLAlchemyError

from webhook_receiver.context import settings
from webhook_receiver.lib import logs, stop
from webhook_receiver.lib.streams import return_large_blocks
from webhook_receiver.store import redis
from webhook_receiver.store.database import describe, process_name
from webhook_receiver.store.dispatch import queue_name
from webhook_receiver.worker import fairness, liveness


class Worker(SimpleWorker):
    """Runs jobs without forking for each, which would cost more than most jobs do."""

    max_connection_wait_time = 1.0
    occupancy: fairness.Occupancy
    index: int

    def dequeue_job_and_maintain_ttl(self, timeout: int | None, max_idle_time: int | None = None) -> Any:
        while not stop.asked:
            self.occupancy.leave(self.index)
            free = [queue for queue in self.queues if self.occupancy.may_take(self.index, queue.name)]
            self._ordered_queues = fairness.in_order(free, self.connection)
            if len(free) == 1 < len(self.queues):
                self._ordered_queues *= 2  # given one alone, RQ moves its job to a list that we would not empty
            look_again = None if free == self.queues else 1
            if found := super().dequeue_job_and_maintain_ttl(timeout, look_again):
                job, queue = found
                if not is_suspended(self.connection) and self.occupancy.take(self.index, queue.name):
                    return found
                queue.push_job_id(job.id, at_front=True)
                self.check_for_suspension(burst=False)
        return None

    def execute_job(self, job: Job, queue: Queue) -> None:
        started = time.monotonic()
        with current_app.app_context():  # for a user's own job, a db.session of its own
            super().execute_job(job, queue)
        fairness.note_served(queue, time.monotonic() - started, len(self.queues))

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        if pipeline is None and not self.connection.sismember(self.redis_workers_keys, self.key):
            self.connection.hset(self.key, mapping={**self.serialize(), "state": self.get_state()})
            worker_registration.register(self)  # Redis has lost its contents
        super().heartbeat(timeout, pipeline)

    def request_stop(self, signum: int, frame: object) -> None:
        # RQ abandons its job on a second signal, and Heroku sends every process several.
        if not stop.asked:
            stop.ask()
            self._stop_requested = True
            if self.get_state() != "busy":
                raise StopRequested

    def subscribe(self) -> None:
        """RQ's remote commands would take another of the 20 connections that small plans allow."""


def work(names: list[str], occupancy: fairness.Occupancy, index: int, threads: list[str]) -> None:
    """Runs in the app's context, which it inherits from the pool. `threads` are those that the pool had."""
    if lost := sorted(set(threads) - {thread.name for thread in threading.enumerate()}):
        cure = "make its client inside the handler, or again with os.register_at_fork(after_in_child=...)"
        logs.warning("worker", threads=",".join(lost), problem=f"started on import, and gone after the fork: {cure}")
    stop.on_signals()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, stop.SIGNALS)
    for name in ("rq.worker", "rq.job"):  # they would quote a job's arguments and errors
        logging.getLogger(name).disabled = True
    return_large_blocks()  # any thread may read a large copy from the database
    current: list[Worker] = []
    threading.Thread(target=_watch, args=(current, os.getppid()), daemon=True).start()
    with suppress(StopRequested):
        while not stop.asked:
            with redis.unless_redis_is_down(), redis.connect(settings(), timeout=20) as connection:
                liveness.try_a_job(connection)  # one that could not work must not be counted
                current[:] = [_worker(names, connection)]
                current[0].occupancy, current[0].index = occupancy, index
                current[0].work()
            current.clear()
            occupancy.leave(index)
            time.sleep(0 if stop.asked else 1)
    atexit._run_exitfuncs()  # multiprocessing would skip them, and clients flush there; there is no public name


def _worker(names: list[str], connection: Redis) -> Worker:
    connection.delete(Worker.redis_worker_namespace_prefix + process_name())  # left from before Redis failed
    options: dict[str, Any] = {"serializer": JSONSerializer, "exception_handlers": _report}
    return Worker(names, process_name(), connection=connection, worker_ttl=liveness.BEAT + 15, **options)


def _report(job: Job, kind: type[BaseException], error: BaseException, trace: TracebackType) -> None:
    if job.origin != queue_name() and isinstance(error, SQLAlchemyError):  # the sweep will queue it again
        logs.warning("job", queue=job.origin, problem=describe(error))
        time.sleep(1)
    else:
        logs.log(logging.ERROR, "job", queue=job.origin, id=job.id, error=kind.__name__)
        logs.report("job", error, settings().redact, queue=job.origin, id=job.id)


def _watch(current: list[Worker], parent: int) -> None:
    """RQ's heartbeat pauses during a job, and nothing tells a process that its pool was killed."""
    while True:
        time.sleep(2)
        if os.getppid() != parent and not stop.asked:
            os.kill(os.getpid(), signal.SIGTERM)
        for worker in current[:]:
            if worker.get_state() == "busy":
                with suppress(RedisError):
                    worker.heartbeat()
