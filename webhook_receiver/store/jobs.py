"""Storing and finding jobs. A job is a row of `events`, under the receiver's own source, `config.JOBS`.

So it is queued, claimed, retried, replayed and pruned by the code that does so for events. In its row:

    type     the function's dotted name
    body     JSON: the function, `args` and `kwargs`
    origin   JSON: under "job_of", the id, provider and source of its event, and the keys of that event's resources.
             With those an erasure finds the job, even after its event has been pruned.

The event's history lists the ids of the jobs that each attempt stored.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

import sqlalchemy as sa

from webhook_receiver.config import JOBS, Source
from webhook_receiver.jobs import Job
from webhook_receiver.lib import times
from webhook_receiver.lib.batcher import batched
from webhook_receiver.lib.text import short
from webhook_receiver.store import counts, states
from webhook_receiver.store.database import engine
from webhook_receiver.store.line import READY
from webhook_receiver.tables import DISCARDED, Row, tables


def add(connection: sa.Connection, event: Row, resource_keys: Iterable[str], jobs: Sequence[Job]) -> list[int]:
    """Store an event's jobs in the transaction that completes it, and return their ids."""
    events = tables().events
    now = times.now()
    job_of = {"id": event.id, "provider": event.provider, "source": event.source, "resources": sorted(resource_keys)}
    origin = json.dumps({"verified": "", "headers": {}, "job_of": job_of})
    rows = [
        {
            "provider": JOBS.provider,
            "source": JOBS.name,
            "type": job.name,
            "short_type": short(job.name),
            "key": f"job {place} of event {event.id}",
            "test": False,
            "received_at": now,
            "body": json.dumps({"function": job.name, "args": job.args, "kwargs": job.kwargs}).encode(),
            "origin": origin,
            **states.on_arrival(now + job.delay),
        }
        for place, job in enumerate(jobs, 1)
    ]
    ids = connection.scalars(sa.insert(events).returning(events.c.id), rows).all()
    counts.add(connection, counts.Changes({counts.Count("events", *JOBS.key, "pending"): len(ids)}))
    return sorted(ids)


def is_job(row: Row) -> bool:
    """Whether a row of `events` is a job."""
    return (row.provider, row.source) == JOBS.key


def of_event(event: Row) -> list[Row]:
    """Return the jobs that an event's attempts stored, less any that have since been pruned or discarded."""
    events = tables().events
    ids = [id for line in event.history.splitlines() for id in json.loads(line).get("jobs", ())]
    columns = events.c["id", "type", "state", "attempts", "error", "due_at"]
    found: list[Row] = []
    for some in batched(ids, 5000):
        with engine().connect() as connection:
            found += connection.execute(sa.select(*columns).where(events.c.id.in_(some)).order_by(events.c.id))
    return [job for job in found if job.state != DISCARDED]


def from_source(source: Source) -> Iterator[Row]:
    """Yield every job that an event of this source stored. It reads all jobs, a page at a time."""
    events = tables().events
    query = sa.select(events).where(events.c.provider == JOBS.provider, events.c.source == JOBS.name)
    last_id = 0
    while True:
        with engine().connect() as connection:
            page = connection.execute(query.where(events.c.id > last_id).order_by(events.c.id).limit(100)).all()
        if not page:
            return
        for job in page:
            job_of = json.loads(job.origin).get("job_of")  # A discarded job has none.
            if job_of and (job_of["provider"], job_of["source"]) == source.key:
                yield job
        last_id = page[-1].id


def count_delayed() -> int:
    """Count the jobs whose delay has not yet ended. They are pending, but they are no backlog."""
    events = tables().events
    query = (
        sa.select(sa.func.count())
        .where(events.c.step == READY, events.c.provider == JOBS.provider, events.c.source == JOBS.name)
        .where(events.c.due_at > times.now(), events.c.attempts == 0, events.c.paused_since.is_(None))
    )
    with engine().connect() as connection:
        return connection.scalar(query) or 0


def longest_due() -> datetime | None:
    """Return when the job that has waited longest for a worker came due."""
    events = tables().events
    query = (
        sa.select(events.c.due_at)
        .where(events.c.step == READY, events.c.provider == JOBS.provider, events.c.source == JOBS.name)
        .where(events.c.due_at <= times.now())
        .order_by(events.c.due_at)
        .limit(1)
    )
    with engine().connect() as connection:
        return connection.scalar(query)
