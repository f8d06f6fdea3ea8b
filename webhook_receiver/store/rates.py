"""Rate limits and pauses. They are shared through Redis, and while that is down each process keeps to them alone."""

import math
import threading
import time

from limits import RateLimitItem, RateLimitItemPerMinute, WindowStats
from limits.storage import MemoryStorage, RedisStorage
from limits.strategies import MovingWindowRateLimiter

from webhook_receiver.config import Source
from webhook_receiver.context import once_per_app
from webhook_receiver.store.redis import redis, unless_redis_is_down

NO_PAUSE_SECONDS = 0.05  # Redis's word that there is no pause is believed for this long: many threads ask at once.
# The lock makes "look, then count" one step, and keeps a process's threads from crowding its two Redis connections.
lock = threading.RLock()
# Each hit may start MemoryStorage's timer, and it raises RuntimeError if two threads do that at once.
_one_hit_at_a_time = threading.Lock()


class Paused(Exception):
    """Raise this from a handler or a job to try again after so many seconds, with no attempt counted.

    An API call raises it when a rate limit says to wait. `source` is then set if all of that source's calls must.
    """

    def __init__(self, seconds: float, reason: str, source: Source | None = None) -> None:
        super().__init__(f"{reason}; waiting {math.ceil(seconds)} s")
        self.seconds = seconds
        self.reason = reason
        self.source = source


class _Remembered:
    """What this process knows of pauses without asking Redis. Both dicts go by a pause's Redis key."""

    def __init__(self) -> None:
        self.pauses: dict[str, tuple[float, str]] = {}  # those that it began: when each ends, and its reason
        self.no_pause_until: dict[str, float] = {}


_remembered = once_per_app(_Remembered)


# A source's API budget


def spend_api_call(source: Source, prefetch: bool = False) -> None:
    """Take one call from the source's budget, or raise Paused. A prefetch gets only the first half of the budget."""
    paused = current_pause(source)
    if prefetch and not paused:
        paused = current_pause(source, prefetch=True)
    if paused:
        raise paused
    if not source.api_rate:
        return
    limit = RateLimitItemPerMinute(source.api_rate)
    key = f"api:{source}"
    with lock:
        if prefetch and not _take_from_first_half(limit, key):
            raise pause(source, 1, "half the budget is used up", prefetch=True)
        if not take(limit, key):
            raise pause(source, wait_for(limit, key) + 0.05, over_budget(source))


def over_budget(source: Source) -> str:
    """Return the reason that a pause has when the source's budget is used up."""
    return f"{source.prefix}API_RATE is used up"


def pause(source: Source, seconds: float, reason: str, prefetch: bool = False) -> Paused:
    """Stop the source's calls, or only its prefetches, on every worker. A longer pause that is running stands."""
    key = _pause_key(source, prefetch)
    pauses = _remembered().pauses
    with lock, unless_redis_is_down():
        this_one = (time.monotonic() + seconds, reason)
        pauses[key] = max(pauses.get(key, this_one), this_one)
        if redis().pttl(key) < seconds * 1000:
            redis().set(key, reason, px=math.ceil(seconds * 1000))
    return Paused(seconds, reason, source)


def current_pause(source: Source, prefetch: bool = False) -> Paused | None:
    """Return the pause that holds the source's calls now, or with `prefetch` the one that holds only its prefetches."""
    key = _pause_key(source, prefetch)
    remembered = _remembered()
    ends, reason = remembered.pauses.get(key, (0, ""))
    if ends > time.monotonic():
        return Paused(ends - time.monotonic(), reason, source)
    with lock, unless_redis_is_down():
        if time.monotonic() < remembered.no_pause_until.get(key, 0):
            return None
        stored = redis().get(key)
        if stored:
            seconds = max(redis().pttl(key), 0) / 1000
            return Paused(seconds, stored.decode() if isinstance(stored, bytes) else stored, source)
        remembered.no_pause_until[key] = time.monotonic() + NO_PAUSE_SECONDS
    return None


def _take_from_first_half(limit: RateLimitItem, key: str) -> bool:
    """Count one prefetch and return True, unless half the budget is used.

    Prefetches have a count of their own, so that processes which look at the same moment cannot pass the half together.
    """
    half = limit.amount // 2
    used = limit.amount - min(window.remaining for window in _windows(limit, key))
    return used < half and take(RateLimitItemPerMinute(half), f"{key}:prefetch")


def _pause_key(source: Source, prefetch: bool) -> str:
    if prefetch:
        return f"receiver:pause:{source}:prefetch"
    return f"receiver:pause:{source}"


# Any limit. Each use is counted both in this process and in Redis.


def take(limit: RateLimitItem, key: str) -> bool:
    """Count one use if the limit allows it, and return whether it did."""
    if not _in_process().test(limit, key):
        return False
    with unless_redis_is_down():
        if not _shared().hit(limit, key):
            return False
    return take_in_process(limit, key)


def take_in_process(limit: RateLimitItem, key: str, cost: int = 1) -> bool:
    """As `take`, but count only in this process."""
    with _one_hit_at_a_time:
        return _in_process().hit(limit, key, cost=cost)


def wait_for(limit: RateLimitItem, key: str) -> float:
    """Return the seconds until the limit allows another use."""
    waits = [window.reset_time - time.time() for window in _windows(limit, key) if window.remaining <= 0]
    return max([0, *waits])


@once_per_app
def _in_process() -> MovingWindowRateLimiter:
    """Return this process's own limiter. It is made on first use, because it starts a thread and the worker forks."""
    return MovingWindowRateLimiter(MemoryStorage())


def _shared() -> MovingWindowRateLimiter:
    redis()  # This raises if Redis is not to be tried just now.
    return _in_redis()


@once_per_app
def _in_redis() -> MovingWindowRateLimiter:
    return MovingWindowRateLimiter(RedisStorage("redis://", connection_pool=redis().connection_pool))


def _windows(limit: RateLimitItem, key: str) -> list[WindowStats]:
    windows = [_in_process().get_window_stats(limit, key)]
    with unless_redis_is_down():
        windows.append(_shared().get_window_stats(limit, key))
    return windows
