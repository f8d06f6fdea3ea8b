"""Which queue a free process takes next, so that no source can keep the others waiting."""

import mmap
import time
import zlib
from collections.abc import Mapping

from redis import Redis

_RESTING = "receiver:resting"  # a hash of each queue's name, and the time until which it goes behind the others
_IDLE = 0


def in_order(listed: Mapping[str, float], redis: Redis) -> list[str]:
    """Sort queues into the order in which to serve them. `listed` has the time when each last got an RQ job.

    Those that have rested come first. Among them the latest to get an RQ job leads, because an older one that is
    still waiting may be waiting behind its own hung API.
    """
    names = list(listed)
    now = time.time()
    resting = zip(names, redis.hmget(_RESTING, names), strict=True)
    rest_left = {name: max(float(until or 0) - now, 0) for name, until in resting}
    return sorted(names, key=lambda name: (rest_left[name], -listed[name]))


def note_served(redis: Redis, name: str, seconds: float, turns: int) -> None:
    """Put a queue behind the others, for `turns` times as long as its RQ job took."""
    redis.hset(_RESTING, name, str(time.time() + seconds * turns))


class Occupancy:
    """Which queue each process of a pool is working on. It lives in memory that the forked processes share."""

    def __init__(self, processes: int) -> None:
        self._queues = memoryview(mmap.mmap(-1, 8 * processes)).cast("q")  # for each process, its queue's number

    def may_take(self, process: int, name: str) -> bool:
        """Whether a process may take this queue. The last free one takes only a queue that no other has."""
        others = [number for other, number in enumerate(self._queues) if other != process]
        return _IDLE in others or _number(name) not in others

    def take(self, process: int, name: str) -> bool:
        """Note that a process has this queue, and return whether it may keep it."""
        self._queues[process] = _number(name)  # This comes first, so that of two processes at once, one sees the other.
        return self.may_take(process, name)

    def leave(self, process: int) -> None:
        """Note that a process is free."""
        self._queues[process] = _IDLE


def _number(name: str) -> int:
    return zlib.crc32(name.encode()) + 1
