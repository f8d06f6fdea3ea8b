"""Keeps each source's RQ queue topped up with the events that are due.

The database is the record, and a queue shows only the front of its line. So first tries,
retries, replays and recovery all come through here, and a lost RQ job is simply made again.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import islice

import sqlalchemy as sa
from rq import Queue
from rq.job import Job
from rq.queue import EnqueueData

from webhook_receiver.config import Source
from webhook_receiver.context import current
from webhook_receiver.lib.streams import MIB
from webhook_receiver.store import line, queues, rates
from webhook_receiver.store.database import engine
from webhook_receiver.store.line import MAX_EVENTS
from webhook_receiver.store.redis import unless_redis_is_down
from webhook_receiver.store.states import INTERRUPTED
from webhook_receiver.tables import Row

MAX_JOBS = 8  # RQ jobs waiting in one queue
TOP_UP_AT = 4  # A queue is topped up only once it is down to this many, because a top-up reads all that it holds.
MAX_BYTES = 4 * MIB  # An RQ job takes no more events once their bodies add up to this.
MAX_THROTTLED = 2 * MAX_EVENTS  # Throttled events go a few at a time, since the budget may soon be gone again.


def dispatch(source: Source, connection: sa.Connection | None = None) -> None:
    """Queue the source's next events. Call it after a commit. If Redis or the database fails, the sweep makes up."""
    with unless_redis_is_down(), suppress(sa.exc.SQLAlchemyError), ExitStack() as stack:
        connection = connection or stack.enter_context(engine().connect())
        queue = queues.queue(queues.queue_name(source))
        rq_job_ids = queue.get_job_ids()
        if len(rq_job_ids) > TOP_UP_AT:
            return
        room = MAX_JOBS - len(rq_job_ids)
        queued = _events_in(queue, rq_job_ids)
        due = front(connection, source, limit=len(queued) + room * MAX_EVENTS)
        not_yet_queued = [event for event in due if event.id not in queued]
        rq_jobs = [_rq_job(ids) for ids in islice(batches(not_yet_queued), room)]
        if rq_jobs:
            with queue.connection.pipeline() as pipeline:
                queue.enqueue_many(rq_jobs, pipeline)
                queues.announce(pipeline, queue.name, len(rq_jobs))
                pipeline.execute()


def front(connection: sa.Connection, source: Source, limit: int) -> list[Row]:
    """Return the oldest events that can run: ready ones, and throttled ones if the source may call its API."""
    ready = line.first_due(connection, source, line.READY, limit)
    throttled = line.first_due(connection, source, line.THROTTLED, MAX_THROTTLED)
    if not throttled or rates.current_pause(source):
        return ready
    return sorted([*throttled, *ready], key=lambda event: (event.due_at, event.id))


def batches(waiting: Iterable[Row]) -> Iterator[list[int]]:
    """Yield the event ids for each RQ job. An event whose last RQ job broke off gets one to itself."""
    batch: list[int] = []
    size = 0
    for event in waiting:
        if event.outcome == INTERRUPTED:
            yield [event.id]
            continue
        batch.append(event.id)
        size += event.size
        if size > MAX_BYTES or len(batch) == MAX_EVENTS:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def _events_in(queue: Queue, rq_job_ids: list[str]) -> set[int]:
    if not rq_job_ids:
        return set()
    rq_jobs = Job.fetch_many(rq_job_ids, queue.connection, queue.serializer)
    return {id for rq_job in rq_jobs if rq_job and rq_job.func_name == current().job for id in rq_job.args[0]}


def _rq_job(ids: list[int]) -> EnqueueData:
    """RQ sets no time limit and keeps no result, since calls and handlers have limits and the database has results."""
    name = f"{len(ids)} event(s) from {ids[0]}"
    return Queue.prepare_data(current().job, args=[ids], description=name, timeout=-1, result_ttl=0, failure_ttl=60)
