"""Keeps each source's RQ queue topped up with the events that are due.

The database is the record, and a queue shows only the front of its line. So first tries,
retries, replays and recovery all come through here, and a lost job is simply made again.
"""

import time
from collections.abc import Iterable, Iterator
from itertools import islice

import sqlalchemy as sa
from redis import Redis
from rq import Queue
from rq.job import Job
from rq.queue import EnqueueData
from rq.serializers import JSONSerializer

from webhook_receiver.config import Source
from webhook_receiver.context import current, settings
from webhook_receiver.lib.streams import MIB
from webhook_receiver.store import line, rates
from webhook_receiver.store.database import single_statement
from webhook_receiver.store.line import MAX_EVENTS
from webhook_receiver.store.redis import redis, unless_redis_is_down
from webhook_receiver.store.states import INTERRUPTED
from webhook_receiver.tables import Row

QUEUED = "receiver:queued"  # when each queue last got a job
MAX_JOBS = 8  # waiting in one queue
MAX_BYTES = 4 * MIB  # of the bodies in one job


def queue(name: str = "", connection: Redis | None = None) -> Queue:
    """A plain RQ queue whose jobs travel as JSON. By default, the one for your follow-up jobs."""
    return Queue(name or queue_name(), connection=connection or redis(), serializer=JSONSerializer)


def queue_name(source: Source | None = None) -> str:
    """A source's, or that of the follow-up jobs. A host may have queues of any name that lacks our prefix."""
    if settings().standalone:
        return source.queue_name if source else "default"
    return f"receiver-{source.queue_name}" if source else "receiver"


def dispatch(source: Source, connection: sa.Connection | None = None) -> None:
    """Call it after a commit. If Redis or the database fails now, the sweep will make up for it."""
    if connection is None:
        with single_statement() as own:
            return dispatch(source, own)
    with unless_redis_is_down():
        waiting = queue(queue_name(source))
        if len(job_ids := waiting.get_job_ids()) >= MAX_JOBS:
            return
        jobs = Job.fetch_many(job_ids, waiting.connection, JSONSerializer) if job_ids else []
        queued = {id for job in jobs if job and job.func_name == current().job for id in job.args[0]}
        room = MAX_JOBS - len(job_ids)
        try:
            due = front(connection, source, limit=len(queued) + room * MAX_EVENTS)
        except sa.exc.SQLAlchemyError:
            return
        new = list(map(_job, islice(batches(event for event in due if event.id not in queued), room)))
        if new:
            with waiting.connection.pipeline() as pipeline:
                waiting.enqueue_many(new, pipeline)
                pipeline.hset(QUEUED, waiting.name, str(time.time()))
                pipeline.execute()


def front(connection: sa.Connection, source: Source, limit: int) -> list[Row]:
    """The oldest events that can run. Throttled ones go a few at a time, since the budget may soon be gone again."""
    ready = line.first_due(connection, source, line.READY, limit)
    throttled = line.first_due(connection, source, line.THROTTLED, 2 * MAX_EVENTS)
    if throttled and not rates.current_pause(source):
        return sorted([*throttled, *ready], key=lambda event: (event.due_at, event.id))
    return list(ready)


def batches(waiting: Iterable[Row]) -> Iterator[list[int]]:
    """The ids for each job. An event whose last job broke off gets one to itself."""
    batch, size = list[int](), 0
    for event in waiting:
        if event.outcome == INTERRUPTED:
            yield [event.id]
            continue
        batch.append(event.id)
        if (size := size + event.size) > MAX_BYTES or len(batch) == MAX_EVENTS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _job(ids: list[int]) -> EnqueueData:
    # Calls and handlers have time limits of their own, and the database keeps the results.
    name = f"{len(ids)} event(s) from {ids[0]}"
    return Queue.prepare_data(current().job, args=[ids], description=name, timeout=-1, result_ttl=0, failure_ttl=60)
