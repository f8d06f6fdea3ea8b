"""Rate limits and pauses, shared through Redis. While it is down, each process keeps to them alone."""

import functools
import math
import threading
import time
from typing import Any

from flask import current_app
from limits import RateLimitItem, RateLimitItemPerMinute
from limits.storage import MemoryStorage, RedisStorage
from limits.strategies import MovingWindowRateLimiter

from app import queue
from app.config import Source

lock = threading.RLock()  # makes "look, then count" one step, and keeps threads from crowding the Redis pool


class Paused(Exception):
    """The source's API may not be called yet. This never costs an event an attempt."""

    def __init__(self, seconds: float, reason: str) -> None:
        super().__init__(f"{reason}; waiting {math.ceil(seconds)} s")
        self.seconds, self.reason = seconds, reason


def spend_api_call(source: Source) -> None:
    """Take one call from the source's budget, or raise Paused."""
    with lock:
        if paused := current_pause(source):
            raise paused
        limit = RateLimitItemPerMinute(source.api_rate)
        if source.api_rate and not take(limit, f"api:{source}"):
            raise pause(source, wait_for(limit, f"api:{source}") + 0.05, f"{source.prefix}API_RATE is used up")


def pause(source: Source, seconds: float, reason: str) -> Paused:
    """Stop calls to the source on every worker. A longer pause that is already running stands."""
    with lock, queue.unless_redis_is_down():
        own = current_app.extensions.setdefault("pauses", {})
        own[str(source)] = max(own.get(str(source), (0, "")), (time.time() + seconds, reason))
        if queue.redis().pttl(f"receiver:pause:{source}") < seconds * 1000:
            queue.redis().set(f"receiver:pause:{source}", reason, px=math.ceil(seconds * 1000))
    return Paused(seconds, reason)


def current_pause(source: Source) -> Paused | None:
    until, why = current_app.extensions.get("pauses", {}).get(str(source), (0, ""))
    if until > time.time():
        return Paused(until - time.time(), why)
    with queue.unless_redis_is_down():
        if reason := queue.redis().get(f"receiver:pause:{source}"):
            seconds = max(queue.redis().pttl(f"receiver:pause:{source}"), 0) / 1000
            return Paused(seconds, reason.decode() if isinstance(reason, bytes) else reason)
    return None


def take(limit: RateLimitItem, key: str) -> bool:
    """Count one use, if the limit allows it."""
    if not in_process().test(limit, key):
        return False
    with queue.unless_redis_is_down():
        if not _shared(queue.redis().connection_pool).hit(limit, key):
            return False
    return in_process().hit(limit, key)


def wait_for(limit: RateLimitItem, key: str) -> float:
    """Seconds until the limit allows another use."""
    windows = [in_process().get_window_stats(limit, key)]
    with queue.unless_redis_is_down():
        windows.append(_shared(queue.redis().connection_pool).get_window_stats(limit, key))
    return max([0, *(window.reset_time - time.time() for window in windows if window.remaining <= 0)])


def in_process() -> MovingWindowRateLimiter:
    if "limiter" not in current_app.extensions:  # made on first use: it starts a thread, and we fork
        current_app.extensions.setdefault("limiter", MovingWindowRateLimiter(MemoryStorage()))
    limiter: MovingWindowRateLimiter = current_app.extensions["limiter"]
    return limiter


@functools.cache
def _shared(pool: Any) -> MovingWindowRateLimiter:
    return MovingWindowRateLimiter(RedisStorage("redis://", connection_pool=pool))
