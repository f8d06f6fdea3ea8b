"""Rate limits and pauses, shared through Redis. While it is down, each process keeps to them alone."""

import functools
import math
import threading
import time
from typing import Any

from limits import RateLimitItem, RateLimitItemPerMinute, WindowStats
from limits.storage import MemoryStorage, RedisStorage
from limits.strategies import MovingWindowRateLimiter

from webhook_receiver.config import Source
from webhook_receiver.context import once_per_app
from webhook_receiver.store.redis import redis, unless_redis_is_down

lock = threading.RLock()  # makes "look, then count" one step, and keeps threads from crowding the Redis pool


class Paused(Exception):
    """A call may not be made yet. Waiting costs an event no attempt."""

    def __init__(self, seconds: float, reason: str, source: Source | None = None) -> None:
        super().__init__(f"{reason}; waiting {math.ceil(seconds)} s")
        self.seconds, self.reason, self.source = seconds, reason, source  # a source, if all its calls must wait


def spend_api_call(source: Source, prefetch: bool = False) -> None:
    """Take one call from the source's budget, or raise Paused. A prefetch gets only the first half."""
    if paused := current_pause(source) or (prefetch and current_pause(source, prefetch)):
        raise paused
    if not source.api_rate:
        return
    with lock:
        limit, key = RateLimitItemPerMinute(source.api_rate), f"api:{source}"
        if prefetch and not _take_from_first_half(limit, key):
            raise pause(source, 1, "half the budget is used up", prefetch)
        if not take(limit, key):
            raise pause(source, wait_for(limit, key) + 0.05, over_budget(source))


def over_budget(source: Source) -> str:
    return f"{source.prefix}API_RATE is used up"


def pause(source: Source, seconds: float, reason: str, prefetch: bool = False) -> Paused:
    """Stop the source's calls, or only its prefetches, on every worker. A longer pause that is running stands."""
    key, own = _pause_key(source, prefetch), _own_pauses()
    with lock, unless_redis_is_down():
        own[key] = max(own.get(key, (0, "")), (time.monotonic() + seconds, reason))
        if redis().pttl(key) < seconds * 1000:
            redis().set(key, reason, px=math.ceil(seconds * 1000))
    return Paused(seconds, reason, source)


def current_pause(source: Source, prefetch: bool = False) -> Paused | None:
    key = _pause_key(source, prefetch)
    until, why = _own_pauses().get(key, (0, ""))
    if until > time.monotonic():
        return Paused(until - time.monotonic(), why, source)
    asked_at = _asked_at()
    with lock, unless_redis_is_down():
        if time.monotonic() - asked_at.get(key, -1) < 0.05:  # a job's threads all ask at once
            return None
        if reason := redis().get(key):
            seconds = max(redis().pttl(key), 0) / 1000
            return Paused(seconds, reason.decode() if isinstance(reason, bytes) else reason, source)
        asked_at[key] = time.monotonic()
    return None


def take(limit: RateLimitItem, key: str) -> bool:
    """Count one use, if the limit allows it."""
    if not in_process().test(limit, key):
        return False
    with unless_redis_is_down():
        if not _shared(redis().connection_pool).hit(limit, key):
            return False
    return in_process().hit(limit, key)


def wait_for(limit: RateLimitItem, key: str) -> float:
    """Seconds until the limit allows another use."""
    return max([0, *(window.reset_time - time.time() for window in _windows(limit, key) if window.remaining <= 0)])


@once_per_app
def in_process() -> MovingWindowRateLimiter:
    """Made on first use: it starts a thread, and we fork."""
    return MovingWindowRateLimiter(MemoryStorage())


@once_per_app
def _own_pauses() -> dict[str, tuple[float, str]]:
    return {}


@once_per_app
def _asked_at() -> dict[str, float]:
    return {}


def _take_from_first_half(limit: RateLimitItem, key: str) -> bool:
    """The count of its own keeps processes that look at the same moment from going past the half together."""
    half = limit.amount // 2
    used = limit.amount - min(window.remaining for window in _windows(limit, key))
    return used < half and take(RateLimitItemPerMinute(half), f"{key}:prefetch")


def _windows(limit: RateLimitItem, key: str) -> list[WindowStats]:
    windows = [in_process().get_window_stats(limit, key)]
    with unless_redis_is_down():
        windows.append(_shared(redis().connection_pool).get_window_stats(limit, key))
    return windows


def _pause_key(source: Source, prefetch: bool) -> str:
    return f"receiver:pause:{source}{':prefetch' if prefetch else ''}"


@functools.cache
def _shared(pool: Any) -> MovingWindowRateLimiter:
    return MovingWindowRateLimiter(RedisStorage("redis://", connection_pool=pool))
