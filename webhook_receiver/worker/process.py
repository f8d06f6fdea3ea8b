"""One process of the pool. It takes RQ jobs in a fair order, outlives Redis, and stops gently.

RQ's SimpleWorker runs each RQ job and keeps RQ's records, with no fork for each, which would cost more than most
of them do. The loop around it is ours, because RQ's own listens to a fixed list of queues in a fixed order.

So `key_of`, `_beat` and `_pop` rely on how RQ names its keys and records a worker, and RQ's minor version is pinned.
tests/extension/test_queues.py and test_outages.py guard them. store/queues.py explains *listed* and the *bell*.
"""

import contextvars
import logging
import os
import signal
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from types import TracebackType
from typing import Any

from flask import current_app
from redis import Redis, RedisError
from rq import Queue, SimpleWorker, worker_registration
from rq.job import Job
from rq.registry import clean_registries
from rq.serializers import JSONSerializer
from rq.suspension import is_suspended
from sqlalchemy.exc import SQLAlchemyError

from webhook_receiver import sources
from webhook_receiver.context import settings
from webhook_receiver.lib import logs, stop
from webhook_receiver.lib.streams import return_large_blocks
from webhook_receiver.store import queues, redis
from webhook_receiver.store.database import describe, process_name
from webhook_receiver.worker import fairness, liveness

MAX_QUEUES_SHOWN = 20  # RQ's records, and so `rq info`, show a worker on only this many of the sources' queues.


class _Stop(BaseException):
    """Breaks off a wait for Redis when the process is asked to stop."""


class Process:
    """The work of one forked process. It runs in the app context that it inherits from the pool."""

    def __init__(self, occupancy: fairness.Occupancy, index: int) -> None:
        self._occupancy = occupancy
        self._index = index
        self._busy_worker: SimpleWorker | None = None

    def run(self) -> None:
        """Work until asked to stop, connecting to Redis again whenever it fails."""
        for name in ("rq.worker", "rq.job"):  # These would quote a follow-up's arguments and errors.
            logging.getLogger(name).disabled = True
        return_large_blocks()  # Any thread may read a large copy from the database.
        threading.Thread(target=self._watch, args=[os.getppid()], daemon=True).start()
        with suppress(_Stop):
            while not stop.asked:
                with redis.unless_redis_is_down(), redis.connect(settings(), timeout=20) as connection:
                    liveness.try_a_job(connection)  # A process that could not work must not be counted as a worker.
                    with _registered_worker(connection) as worker:
                        while not stop.asked:
                            self._take_a_turn(worker)
                self._occupancy.leave(self._index)
                if not stop.asked:
                    time.sleep(1)

    def _take_a_turn(self, worker: SimpleWorker) -> None:
        """Wait a few seconds at most for an RQ job, and run it."""
        connection = worker.connection
        self._occupancy.leave(self._index)
        _beat(worker)
        if worker.should_run_maintenance_tasks:
            worker.run_maintenance_tasks()
        listed = queues.listed(connection)
        names = self._queues_in_order(connection, listed)
        popped = _pop(connection, names, listed)
        if not popped:
            return
        queue, job_id = popped
        suspended = is_suspended(connection)
        if suspended or not self._occupancy.take(self._index, queue.name):
            queue.push_job_id(job_id, at_front=True)
            queues.announce(connection, queue.name)
            if suspended:
                time.sleep(1)
            return
        rq_job = queue.fetch_job(job_id)
        if rq_job:
            started = time.monotonic()
            self._execute(worker, rq_job, queue)
            turns = len(names) + 1  # This leaves a turn for each queue, and one for a queue that fills meanwhile.
            fairness.note_served(connection, queue.name, time.monotonic() - started, turns)

    def _queues_in_order(self, connection: Redis, listed: dict[str, float]) -> list[str]:
        """Name the queues that this process may take from now, in the order in which to try them."""
        if listed.keys() - liveness.event_queue_names() - {queues.queue_name()}:  # A customer may have just signed up.
            sources.refresh()
        ours = liveness.event_queue_names()
        candidates = {name: at for name, at in listed.items() if name in ours}
        candidates[queues.queue_name()] = 0  # Follow-ups are queued by RQ itself, which lists nothing.
        in_order = fairness.in_order(candidates, connection)
        return [name for name in in_order if self._occupancy.may_take(self._index, name)]

    def _execute(self, worker: SimpleWorker, rq_job: Job, queue: Queue) -> None:
        # RQ tidies only the queues that a worker is shown on. Its lock lapses, so each is tidied now and then.
        if queue not in worker.queues and queue.acquire_maintenance_lock():
            clean_registries(queue)
        self._busy_worker = worker
        try:
            with current_app.app_context():  # This gives a follow-up a db.session of its own.
                # In a copy of the context variables, an app context that a follow-up leaves pushed does no harm.
                contextvars.copy_context().run(worker.execute_job, rq_job, queue)
        finally:
            self._busy_worker = None

    def _watch(self, pool: int) -> None:
        """Keep up RQ's heartbeat during a long RQ job, and stop this process if its pool has been killed."""
        while True:
            time.sleep(2)
            if os.getppid() != pool and not stop.asked:
                os.kill(os.getpid(), signal.SIGTERM)
            worker = self._busy_worker
            if worker:
                with suppress(RedisError):
                    _beat(worker)


def key_of(pid: int | None = None) -> str:
    """Return the Redis key under which RQ records this process, or another of this pool."""
    return SimpleWorker.redis_worker_namespace_prefix + process_name(pid)


@contextmanager
def _registered_worker(connection: Redis) -> Iterator[SimpleWorker]:
    connection.delete(key_of())  # It may be left from before Redis failed.
    some_sources = islice(settings().sources_and_jobs.values(), MAX_QUEUES_SHOWN)  # JOBS is the first.
    shown_on = [*map(queues.queue_name, some_sources), queues.queue_name()]
    worker = SimpleWorker(
        shown_on,
        process_name(),
        connection=connection,
        serializer=JSONSerializer,
        exception_handlers=_report_failure,
        worker_ttl=liveness.BEAT + 15,
    )
    worker.register_birth()
    worker.set_state("idle")
    try:
        yield worker
    finally:
        with suppress(RedisError):
            worker.register_death()


def _beat(worker: SimpleWorker) -> None:
    """Tell RQ that the worker is alive, and register it again if Redis has lost its contents."""
    if not worker.connection.sismember(worker.redis_workers_keys, worker.key):
        worker.connection.hset(worker.key, mapping={**worker.serialize(), "state": worker.get_state()})
        worker_registration.register(worker)
    worker.heartbeat()


def _pop(connection: Redis, names: list[str], listed: Collection[str]) -> tuple[Queue, str] | None:
    """Take an RQ job's id from the first of these queues that has one. Return None on the bell, or after a while.

    Any listed queue that proves to be empty is taken off the list.
    """
    by_key = {(Queue.redis_queue_namespace_prefix + name).encode(): name for name in names}
    with _until_asked_to_stop():
        popped: Any = connection.blpop([*by_key, queues.BELL], timeout=liveness.BEAT)
    taken_from = by_key.get(popped[0]) if popped else None
    for name in names:  # Redis tried them in this order, up to the one that had an RQ job.
        if name in listed:
            queues.unlist_if_empty(queues.queue(name, connection))
        if name == taken_from:
            return queues.queue(name, connection), popped[1].decode()
    return None


@contextmanager
def _until_asked_to_stop() -> Iterator[None]:
    """Raise _Stop in the block on SIGTERM or SIGINT. Anywhere else they only set a flag, so work in hand finishes."""

    def break_off(*_: object) -> None:
        if not stop.asked:  # Heroku sends every process several.
            stop.ask()
            raise _Stop

    try:
        for number in stop.SIGNALS:
            signal.signal(number, break_off)
        if stop.asked:
            raise _Stop
        yield
    finally:
        stop.on_signals()


def _report_failure(rq_job: Job, kind: type[BaseException], error: BaseException, trace: TracebackType) -> None:
    """Log an RQ job's failure, without its arguments or the error's message, which may quote a payload."""
    if rq_job.origin != queues.queue_name() and isinstance(error, SQLAlchemyError):  # The sweep will queue it again.
        logs.warning("job", queue=rq_job.origin, problem=describe(error))
        time.sleep(1)
        return
    where = {"queue": rq_job.origin, "id": rq_job.id, "function": queues.function_of(rq_job)}
    logs.log(logging.ERROR, "job", **where, error=kind.__name__)
    logs.report("job", error, settings().redact, **where)
