"""Whether workers are really working, going by RQ's own records and by results."""

import logging
import time
import uuid
from contextlib import suppress

import sqlalchemy as sa
from redis import Redis, RedisError
from rq import Queue, SimpleWorker
from rq.serializers import JSONSerializer
from rq.suspension import is_suspended
from rq.utils import get_version, utcparse

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.store.database import single_statement
from webhook_receiver.store.dispatch import front, queue, queue_name
from webhook_receiver.store.redis import OLDEST_REDIS, redis, unless_redis_is_down
from webhook_receiver.store.waits import pace
from webhook_receiver.tables import tables

OVERDUE = 30  # seconds for which an event that could run may wait; longer than an API can hold a process
BEAT, SILENCE = 6, 10  # seconds between an idle process's heartbeats, and before it no longer counts


def queue_names() -> list[str]:
    return [*map(queue_name, settings().sources.values()), queue_name()]


def workers() -> int | None:
    """How many are working, or None if Redis cannot be asked. The processes of a `receiver worker` count as one."""
    with unless_redis_is_down():
        redis().set("receiver:probe", "", ex=1)  # a replica, or a server that is full, would answer the rest
        if is_suspended(redis()):
            return 0
        keys, pipeline = SimpleWorker.all_keys(redis()), redis().pipeline(transaction=False)
        for key in keys:
            pipeline.hmget(key, ["last_heartbeat", "queues"])
        ours, pools = set(queue_names()[:-1] or queue_names()), set()
        for key, (beat, queues) in zip(keys, pipeline.execute(), strict=True):
            alive = beat and time.time() - utcparse(beat.decode()).timestamp() < SILENCE
            if alive and queues and ours & set(queues.decode().split(",")):
                pools.add(key.rpartition("-")[0] or key)
        return len(pools)
    return None


def failed_follow_ups() -> int:
    with unless_redis_is_down():
        return queue().failed_job_registry.get_job_count(cleanup=False)
    return 0


def stalled() -> list[Source]:
    """The sources whose events could run and do not, whatever the cause. This may watch them for two seconds."""
    events = tables().events
    fronts = {source: id for source in settings().sources.values() if (id := _overdue(source))}
    others_move, claimed = False, sa.select(*events.c["provider", "source"]).where(events.c.lease_until > times.now())
    deadline = time.monotonic() + 2
    while fronts and time.monotonic() < deadline:
        time.sleep(0.2)
        with single_statement() as connection:
            busy = set(map(tuple, connection.execute(claimed)))
        others_move |= bool(busy)
        for source, id in list(fronts.items()):
            # While the workers are busy with others, it is enough that this one got somewhere lately.
            if (source.provider, source.name) in busy or _overdue(source) != id or (others_move and pace(source)):
                del fronts[source]
    return list(fronts)


def _overdue(source: Source) -> int | None:
    with single_statement() as connection:
        first = next(iter(front(connection, source, 1)), None)
    return first.id if first and (times.now() - first.due_at).total_seconds() > OVERDUE else None


def try_a_job(connection: Redis) -> None:
    """Put one through RQ, to raise RedisError for any command that the server lacks or refuses."""
    if (version := get_version(connection)) < OLDEST_REDIS:
        raise RedisError(f"it is version {'.'.join(map(str, version))}, and RQ needs 6.2 or newer")
    trial, errors = queue(f"check-{uuid.uuid4().hex}", connection), list[BaseException]()
    try:
        worker = SimpleWorker([trial, trial], connection=connection, serializer=JSONSerializer, worker_ttl=1)
        worker.push_exc_handler(lambda job, kind, error, trace: errors.append(error))
        worker.log = logging.Logger("unheard", logging.CRITICAL)
        worker.register_birth()
        try:
            trial.enqueue("builtins.int", result_ttl=0, ttl=60, failure_ttl=1, job_timeout=-1)
            # What dispatch and our heartbeat ask, beyond RQ's own needs.
            trial.get_jobs(), trial.is_empty(), connection.sismember(worker.redis_workers_keys, worker.key)
            worker.clean_registries()
            if found := Queue.dequeue_any([trial, trial], 1, connection, serializer=JSONSerializer):
                worker.execute_job(*found)
        finally:
            worker.register_death()
    finally:
        with suppress(RedisError):
            connection.srem(trial.redis_queues_keys, trial.key)
            connection.delete(trial.key)
    if errors:
        raise RedisError(str(errors[0]))
