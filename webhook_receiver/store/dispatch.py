"""Keeps each source's RQ queue topped up with the events that are due.

The database is the record, and a queue shows only the front of its line. So first tries,
retries, replays and recovery all come through here, and a lost job is simply made again.
"""

import time
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

import sqlalchemy as sa
from redis import Redis
from rq import Queue
from rq.job import Job
from rq.queue import EnqueueData
from rq.serializers import JSONSerializer

from webhook_receiver import rates
from webhook_receiver.config import Source, settings
from webhook_receiver.context import current
from webhook_receiver.contract.provider import provider_of
from webhook_receiver.lib import times
from webhook_receiver.lib.streams import MIB
from webhook_receiver.store.database import single_statement
from webhook_receiver.store.redis import redis, unless_redis_is_down
from webhook_receiver.tables import Row, events

QUEUED = "receiver:queued"  # when each queue last got a job
MAX_JOBS = 8  # waiting in one queue
MAX_EVENTS, MAX_BYTES = 40, 4 * MIB  # in one job; each event gets a thread to fetch in

_OF_SOURCE = events.c.provider == sa.bindparam("provider"), events.c.source == sa.bindparam("source")
_FRONT = (
    sa.select(*events.c["due_at", "id", "subject"], sa.func.length(events.c.body).label("size"))
    .where(*_OF_SOURCE, events.c.held == sa.bindparam("held"), events.c.due_at <= sa.bindparam("due"))
    .order_by(events.c.due_at, events.c.id)
    .limit(sa.bindparam("limit"))
)
_CLAIMED = (  # ordered and limited, so that a planner with stale statistics still takes the index
    sa.select(*events.c["provider", "source", "subject"])
    .where(events.c.lease_until.is_not(None))
    .order_by(events.c.subject, events.c.lease_until)
    .limit(2000)
)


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
            line, busy = _due(connection, source, limit=len(queued) + room * MAX_EVENTS)
        except sa.exc.SQLAlchemyError:
            return
        new = [_job(ids) for ids, _ in zip(_batches(line, queued, busy), range(room), strict=False)]
        if new:
            with waiting.connection.pipeline() as pipeline:
                waiting.enqueue_many(new, pipeline)
                pipeline.hset(QUEUED, waiting.name, str(time.time()))
                pipeline.execute()


def due_by(source: Source) -> datetime:
    """A job waits out the last second of a `fetch_delay` itself, so that such events are queued as they arrive."""
    return times.now() + timedelta(seconds=min(provider_of(source).fetch_delay, 1))


def _due(connection: sa.Connection, source: Source, limit: int) -> tuple[list[Row], set[str]]:
    """The front of the source's line, and the subjects that are being worked on."""
    values = {"provider": source.provider, "source": source.name, "due": due_by(source)}
    line = list(connection.execute(_FRONT, {**values, "held": False, "limit": limit}))
    # Held events go a few at a time, since the budget may soon be gone again.
    held = connection.execute(_FRONT, {**values, "held": True, "limit": 2 * MAX_EVENTS}).all()
    if held and not rates.current_pause(source):
        line = sorted([*held, *line], key=lambda event: (event.due_at, event.id))
    claimed = connection.execute(_CLAIMED).all() if line else []
    return line, {subject for *whose, subject in claimed if whose == [source.provider, source.name]}


def _batches(line: Sequence[Row], queued: set[int], busy: set[str]) -> Iterator[list[int]]:
    """Events about one subject take turns, so a subject is in one job at a time."""
    batch: list[Row] = []
    size = 0
    for event in line:
        if event.id in queued:
            busy.add(event.subject)
        elif not event.subject or event.subject not in busy:
            batch.append(event)
            size += event.size
            if len(batch) == MAX_EVENTS or size > MAX_BYTES:
                yield [each.id for each in batch]
                busy.update(each.subject for each in batch)
                batch, size = [], 0
    if batch:
        yield [each.id for each in batch]


def _job(ids: list[int]) -> EnqueueData:
    # Calls and handlers have time limits of their own, and the database keeps the results.
    name = f"{len(ids)} event(s) from {ids[0]}"
    return Queue.prepare_data(current().job, args=[ids], description=name, timeout=-1, result_ttl=0, failure_ttl=60)
