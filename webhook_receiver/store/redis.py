"""The connection to Redis. Nothing kept there is needed to keep an event, so its faults are only logged."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from redis import BlockingConnectionPool, ReadOnlyError, Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry

from webhook_receiver.config import Settings
from webhook_receiver.context import once_per_app, settings
from webhook_receiver.lib import logs

OLDEST_REDIS = (6, 2)  # RQ's limit
TIMEOUT = 0.3  # It is short because a request waits for its dispatch, and Redis may be frozen.
REST_SECONDS = 1  # after a failure, in which Redis is not tried, so that callers are spared the timeout


class _NotTried(RedisError):
    """Redis was not asked, because it has just failed or is switched off."""


class _Shared:
    """One app's client, and what is known of its failures."""

    def __init__(self) -> None:
        self.client = connect(settings(), TIMEOUT)
        self.rest_until = -math.inf
        self.logged_at = -math.inf


shared = once_per_app(_Shared)


def connect(config: Settings, timeout: float) -> Redis:
    """Make a client with up to two connections, which close when it does."""
    options: dict[str, Any] = {"socket_timeout": timeout, "socket_connect_timeout": timeout}
    if config.redis_url.startswith("rediss://") and not config.redis_tls_verify:
        options |= {"ssl_cert_reqs": "none", "ssl_check_hostname": False}
    # Nothing is retried, but these errors close the connection. After a failover, the old one leads to a replica.
    options |= {"retry": Retry(NoBackoff(), 0), "retry_on_error": [ReadOnlyError]}
    pool = BlockingConnectionPool.from_url(config.redis_url, max_connections=2, timeout=timeout, protocol=2, **options)
    return Redis.from_pool(pool)


def redis() -> Redis:
    """Return the app's shared client. For a second after a failure, this raises RedisError at once."""
    if time.monotonic() < shared().rest_until:
        raise _NotTried("Redis is not being tried: it failed less than a second ago, or this is a test.")
    return shared().client


@contextmanager
def unless_redis_is_down() -> Iterator[None]:
    """Skip the rest of the block if Redis fails, and log that once a minute at most."""
    try:
        yield
    except _NotTried:
        pass
    except RedisError as error:
        now = time.monotonic()
        shared().rest_until = max(shared().rest_until, now + REST_SECONDS)
        if now - shared().logged_at > 60:
            shared().logged_at = now
            logs.warning("redis", problem=describe(error))


@contextmanager
def switched_off() -> Iterator[None]:
    """Have all of the app's threads act as if Redis were down, for the length of the block."""
    state = shared()
    before = state.rest_until
    state.rest_until = math.inf
    try:
        yield
    finally:
        state.rest_until = before


def do_without() -> None:
    """Never log that Redis is down. This is for commands that are often run before any server is."""
    shared().logged_at = math.inf


def describe(error: RedisError) -> str:
    """Explain a failure to the operator, with no secret."""
    url = settings().name_of("REDIS_URL")
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        cure = f"on Heroku, set {settings().name_of('REDIS_TLS_VERIFY')}=0"
        return f"{url} has a certificate that cannot be verified; {cure}."
    if settings().redis_socket and settings().standalone:
        return f"{url} is not set, and the server that `receiver up` starts is not answering."
    if settings().redis_socket:
        return f"{url} is not set."
    cause = str(error).rpartition(" of pipeline caused error: ")[2]  # redis-py 5 quotes the whole command first.
    return f"The server at {url} cannot be used: {settings().redact(cause)}"
