"""The connection to Redis. Nothing kept there is needed to keep an event, so its faults are only logged."""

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


class _RecentFailure(RedisError):
    pass


class _Shared:
    def __init__(self) -> None:
        # A short timeout, because a request waits for its dispatch and Redis may be frozen.
        self.client = connect(settings(), timeout=0.3)
        self.failed_at = self.logged_at = float("-inf")


shared = once_per_app(_Shared)


def connect(config: Settings, timeout: float) -> Redis:
    options: dict[str, Any] = {"socket_timeout": timeout, "socket_connect_timeout": timeout}
    if config.redis_url.startswith("rediss://") and not config.redis_tls_verify:
        options |= {"ssl_cert_reqs": "none", "ssl_check_hostname": False}
    # Nothing is retried, but these errors close the connection. After a failover, the old one leads to a replica.
    options |= {"retry": Retry(NoBackoff(), 0), "retry_on_error": [ReadOnlyError]}
    pool = BlockingConnectionPool.from_url(config.redis_url, max_connections=2, timeout=timeout, protocol=2, **options)
    return Redis.from_pool(pool)  # closing the client closes its connections


def redis() -> Redis:
    """The shared client. For a second after a failure this raises at once, sparing callers the timeout."""
    if time.monotonic() - shared().failed_at < 1:
        raise _RecentFailure("it failed a moment ago")
    return shared().client


@contextmanager
def unless_redis_is_down() -> Iterator[None]:
    """Skip the rest of the block if Redis fails."""
    try:
        yield
    except _RecentFailure:
        pass
    except RedisError as error:
        now = shared().failed_at = time.monotonic()
        if now - shared().logged_at > 60:
            shared().logged_at = now
            logs.warning("redis", problem=describe(error))


def do_without() -> None:
    """For commands that are often run before any server is: they need not hear that Redis is down."""
    shared().logged_at = float("inf")


def describe(error: RedisError) -> str:
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return "REDIS_URL has a certificate that cannot be verified; on Heroku, set REDIS_TLS_VERIFY=0."
    if settings().redis_socket:
        embedded = ", and the server that `receiver up` starts is not answering"
        return f"REDIS_URL is not set{embedded if settings().standalone else ''}."
    return f"The server at REDIS_URL cannot be used: {settings().redact(str(error))}"
