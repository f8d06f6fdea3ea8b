"""Whether workers are really working, going by RQ's own records and by results."""

import functools
import logging
import time
import uuid
from contextlib import suppress
from datetime import timedelta

import sqlalchemy as sa
from redis import Redis, RedisError
from rq import SimpleWorker
from rq.serializers import JSONSerializer
from rq.suspension import is_suspended
from rq.utils import get_version, utcparse

from webhook_receiver import sources
from webhook_receiver.config import Settings, Source
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.store import line, queues
from webhook_receiver.store.database import engine
from webhook_receiver.store.dispatch import front
from webhook_receiver.store.redis import OLDEST_REDIS, redis, unless_redis_is_down
from webhook_receiver.store.waits import pace
from webhook_receiver.tables import tables

OVERDUE = timedelta(seconds=30)  # How long an event that could run may wait. No API holds a process as long.
BEAT = 6  # seconds between an idle process's heartbeats
SILENCE = 10  # seconds without one, after which the process no longer counts
MAX_WATCHED = 20  # sources that `stalled` watches


def event_queue_names() -> set[str]:
    """Name the queue of every source that this process knows, and that of the jobs."""
    return _queue_names_in(settings())


@functools.lru_cache(maxsize=1)
def _queue_names_in(config: Settings) -> set[str]:
    """The result is kept until the settings are replaced, since a worker asks before each RQ job."""
    return {queues.queue_name(source) for source in config.sources_and_jobs.values()}


def workers() -> int | None:
    """Count the workers, or return None if Redis cannot be asked. The processes of a `receiver worker` count as one."""
    with unless_redis_is_down():
        redis().set("receiver:probe", "", ex=1)  # A replica, or a server that is full, would answer all the rest.
        if is_suspended(redis()):
            return 0
        keys = SimpleWorker.all_keys(redis())
        pipeline = redis().pipeline(transaction=False)
        for key in keys:
            pipeline.hmget(key, ["last_heartbeat", "queues"])
        ours = event_queue_names()
        pools = set()
        for key, (last_beat, their_queues) in zip(keys, pipeline.execute(), strict=True):
            is_alive = last_beat and time.time() - utcparse(last_beat.decode()).timestamp() < SILENCE
            is_ours = their_queues and not ours.isdisjoint(their_queues.decode().split(","))
            if is_alive and is_ours:
                pools.add(key.rpartition("-")[0] or key)  # A process's name is its pool's, a hyphen and its pid.
        return len(pools)
    return None


def stalled() -> list[Source]:
    """Return sources whose events could run and do not, whatever the cause. This may watch them for two seconds."""
    suspects = _overdue_sources()
    workers_are_busy = False
    deadline = time.monotonic() + 2
    while suspects and time.monotonic() < deadline:
        time.sleep(0.2)
        being_worked_on = _sources_with_claims()
        workers_are_busy = workers_are_busy or bool(being_worked_on)
        for source, first_id in list(suspects.items()):
            is_moving = (source.provider, source.name) in being_worked_on or _first_if_overdue(source) != first_id
            # While the workers are busy with other sources, it is enough that this one got somewhere lately.
            if is_moving or (workers_are_busy and pace(source)):
                del suspects[source]
    return list(suspects)


def _overdue_sources() -> dict[Source, int]:
    """Return a few of the sources whose first event is overdue, each with that event's id."""
    with engine().connect() as connection:
        keys = line.sources_due_by(connection, times.now() - OVERDUE)
    if keys:
        sources.refresh()
    found: dict[Source, int] = {}
    for key in keys:
        source = settings().sources_and_jobs.get(key)
        first_id = _first_if_overdue(source) if source else None
        if source and first_id:
            found[source] = first_id
        if len(found) == MAX_WATCHED:
            break
    return found


def _first_if_overdue(source: Source) -> int | None:
    with engine().connect() as connection:
        could_run = front(connection, source, 1)
    if could_run and times.now() - could_run[0].due_at > OVERDUE:
        return could_run[0].id
    return None


def _sources_with_claims() -> set[tuple[str, str]]:
    events = tables().events
    query = sa.select(events.c.provider, events.c.source).where(events.c.lease_until > times.now())
    with engine().connect() as connection:
        return {(provider, name) for provider, name in connection.execute(query)}


def try_a_job(connection: Redis) -> None:
    """Put a trivial RQ job through Redis, to raise RedisError for any command that the server lacks or refuses."""
    version = get_version(connection)
    if version < OLDEST_REDIS:
        raise RedisError(f"it is version {'.'.join(map(str, version))}, and RQ needs 6.2 or newer")
    trial = queues.queue(f"check-{uuid.uuid4().hex}", connection)
    errors: list[BaseException] = []
    worker = SimpleWorker([trial], connection=connection, serializer=JSONSerializer, worker_ttl=1)
    worker.push_exc_handler(lambda job, kind, error, trace: errors.append(error))  # RQ would swallow them.
    worker.log = logging.Logger("unheard", logging.CRITICAL)
    try:
        worker.register_birth()
        job = trial.enqueue("builtins.int", result_ttl=0, ttl=60, failure_ttl=1, job_timeout=-1)
        # Dispatch and the worker's loop use these commands, beyond those that RQ needs to run the RQ job.
        trial.get_jobs()
        trial.is_empty()
        connection.sismember(worker.redis_workers_keys, worker.key)
        connection.ltrim(trial.key, 0, 0)
        connection.blpop([trial.key], timeout=1)
        worker.clean_registries()
        worker.execute_job(job, trial)
    finally:
        with suppress(RedisError):
            connection.srem(trial.redis_queues_keys, trial.key)
            connection.delete(trial.key)
            worker.register_death()
    if errors:
        raise RedisError(str(errors[0]))
