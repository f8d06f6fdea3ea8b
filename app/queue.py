"""The two RQ queues, `fetch` and `handle`.

A job names a source, and takes that source's due events from the database when it runs.
One waiting job serves any number of events, so a backlog costs Redis nothing, and a job
that is lost costs only the time until the next sweep.
"""

import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any, cast

from flask import Flask, current_app
from redis import BlockingConnectionPool, Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry
from rq import Queue
from rq.serializers import JSONSerializer

from app.config import Settings, Source, settings
from app.lib import logs

STEPS = ("fetch", "handle")
_ALARMS, _WORKERS = "receiver:alarms", "receiver:workers"
_WORKER_SILENCE = 10  # seconds without a heartbeat before a worker no longer counts


def init_app(app: Flask, config: Settings) -> None:
    # A short timeout, because a request waits for its enqueue and Redis may be frozen.
    app.extensions["redis"] = connect(config, timeout=0.3)
    app.extensions["redis_failed_at"] = 0.0


def connect(config: Settings, timeout: float) -> Redis:
    options: dict[str, Any] = {"socket_timeout": timeout, "socket_connect_timeout": timeout}
    if config.redis_url.startswith("rediss://") and not config.redis_tls_verify:
        options |= {"ssl_cert_reqs": "none", "ssl_check_hostname": False}
    pool = BlockingConnectionPool.from_url(
        config.redis_url, max_connections=2, timeout=timeout, retry=Retry(NoBackoff(), 0), protocol=2, **options
    )
    return Redis.from_pool(pool)  # closing the client closes its connections


def redis() -> Redis:
    """The shared client. For a second after a failure this raises at once, sparing callers the timeout."""
    if time.time() - current_app.extensions["redis_failed_at"] < 1:
        raise _RecentFailure("it failed a moment ago")
    client: Redis = current_app.extensions["redis"]
    return client


@contextmanager
def unless_redis_is_down() -> Iterator[None]:
    """Skip the rest of the block if Redis fails. Nothing kept there is needed to keep an event."""
    try:
        yield
    except _RecentFailure:
        pass
    except RedisError as error:
        news = time.time() - current_app.extensions["redis_failed_at"] > 30
        if news and not current_app.config.get("REDIS_OPTIONAL"):
            logs.warning("redis", problem=describe(error))
        current_app.extensions["redis_failed_at"] = time.time()


def describe(error: RedisError) -> str:
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return "REDIS_URL has a certificate that cannot be verified; on Heroku, set REDIS_TLS_VERIFY=0."
    if settings().redis_socket:
        return "REDIS_URL is not set, and the server that `receiver up` starts is not answering."
    return f"The server at REDIS_URL cannot be used: {settings().redact(str(error))}"


def enqueue(step: str, source: Source) -> None:
    """Queue a job for this source, unless one is waiting already. Call it after the commit."""
    prefix = f"{source.provider}--{source.name}--"
    with unless_redis_is_down():
        queue = Queue(step, connection=redis(), serializer=JSONSerializer)
        if not any(job_id.startswith(prefix) for job_id in queue.get_job_ids()):
            queue.enqueue_call(
                f"app.worker.{step}.run",
                args=(source.provider, source.name),
                job_id=prefix + uuid.uuid4().hex,
                timeout=-1,  # API calls and handlers have limits of their own
                result_ttl=0,
                failure_ttl=60,
            )


def enqueue_at(step: str, source: Source, moment: datetime) -> None:
    """Set the source's alarm, unless it has an earlier one. RQ's scheduler would keep a job for each."""
    with unless_redis_is_down():
        redis().zadd(_ALARMS, {f"{step} {source.provider} {source.name}": moment.timestamp()}, lt=True)


def ring_alarms() -> None:
    for alarm in cast(list[bytes], redis().zrangebyscore(_ALARMS, 0, time.time())):
        redis().zrem(_ALARMS, alarm)
        step, provider, name = alarm.decode().split()
        if source := settings().sources.get((provider, name)):
            enqueue(step, source)


def heartbeat(worker: str) -> bool:
    """True if Redis did not know this worker: it is new, or Redis has lost its contents."""
    redis().zremrangebyscore(_WORKERS, 0, time.time() - _WORKER_SILENCE)
    return bool(redis().zadd(_WORKERS, {worker: time.time()}))


def sign_off(worker: str) -> None:
    with suppress(RedisError):
        redis().zrem(_WORKERS, worker)


def live_workers() -> int | None:
    """How many workers are running, or None if Redis cannot be asked."""
    with unless_redis_is_down():
        return redis().zcount(_WORKERS, time.time() - _WORKER_SILENCE, "+inf")
    return None


class _RecentFailure(RedisError):
    pass
