"""The RQ queues: one for each source, and one for the user's follow-ups.

There may be thousands of sources, too many for a worker to listen to. So a queue that holds RQ jobs is *listed* in
one Redis hash, and a *bell* wakes idle workers to read that list. Both are only hints, which the sweep repairs.
"""

import time

from redis import Redis
from rq import Queue
from rq.exceptions import DeserializationError
from rq.job import Job
from rq.serializers import JSONSerializer

from webhook_receiver.config import Source
from webhook_receiver.context import current, settings
from webhook_receiver.store.redis import redis, unless_redis_is_down

LISTED = "receiver:queued"  # a hash of each listed queue's name, and the time when it last got an RQ job
BELL = "receiver:bell"  # a list, each item of which wakes one idle worker process
MAX_RINGS = 16  # that are kept while no process is idle


def queue(name: str = "", connection: Redis | None = None) -> Queue:
    """Return a plain RQ queue whose arguments travel as JSON. By default it is the one for your follow-ups.

    It knows nothing of a handler's transaction. For work that must commit with the event, use `event.enqueue`.
    """
    if not name and not connection:
        stand_in = current().follow_ups
        if stand_in is not None:
            return stand_in
    return Queue(name or queue_name(), connection=connection or redis(), serializer=JSONSerializer)


def queue_name(source: Source | None = None) -> str:
    """Name a source's queue, or with no source, that of the follow-ups. In a host, all begin with "receiver"."""
    if settings().standalone:
        return source.queue_name if source else "default"
    return f"receiver-{source.queue_name}" if source else "receiver"


def listed(connection: Redis) -> dict[str, float]:
    """Return the name of each queue that may hold RQ jobs, with the time when it last got one."""
    return {_text(name): float(at) for name, at in connection.hgetall(LISTED).items()}


def announce(pipeline: Redis, name: str, rq_jobs: int = 1) -> None:
    """List a queue, and wake a process for each of its new RQ jobs."""
    pipeline.hset(LISTED, name, str(time.time()))
    ring(pipeline, rq_jobs)


def ring(connection: Redis, processes: int = 1) -> None:
    """Wake so many idle worker processes."""
    connection.rpush(BELL, *[""] * processes)
    connection.ltrim(BELL, 0, MAX_RINGS - 1)


def unlist_if_empty(queue: Queue) -> None:
    """Take an empty queue off the list."""
    if queue.is_empty():
        queue.connection.hdel(LISTED, queue.name)
        if not queue.is_empty():  # An RQ job came between those two steps.
            announce(queue.connection, queue.name)


def count_failed_follow_ups() -> int:
    """Count the follow-ups that RQ keeps as failed. While Redis is down, that is none."""
    with unless_redis_is_down():
        return queue().failed_job_registry.get_job_count(cleanup=False)
    return 0


def failed_follow_ups(limit: int) -> list[Job]:
    """Return the newest follow-ups that RQ keeps as failed."""
    ids = queue().failed_job_registry.get_job_ids(0, limit - 1, desc=True, cleanup=False)
    return [rq_job for rq_job in Job.fetch_many(ids, redis(), JSONSerializer) if rq_job]


def function_of(rq_job: Job) -> str:
    """Name an RQ job's function."""
    try:
        return str(rq_job.func_name)
    except DeserializationError:  # It was queued without our serializer.
        return "(not JSON)"


def _text(value: bytes | str) -> str:
    return value.decode() if isinstance(value, bytes) else value
