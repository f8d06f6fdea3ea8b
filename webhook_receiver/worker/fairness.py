"""Which queue a free process takes next, so that no source can keep the others waiting."""

import time
from multiprocessing.sharedctypes import RawArray

from redis import Redis
from rq import Queue

from webhook_receiver.store.dispatch import QUEUED

_RESTING = "receiver:resting"  # a time for each queue


def note_served(queue: Queue, seconds: float, rivals: int) -> None:
    """It goes behind the others for as long as they would take, if each had a job as long."""
    queue.connection.hset(_RESTING, queue.name, str(time.time() + seconds * rivals))


def in_order(queues: list[Queue], redis: Redis) -> list[Queue]:
    """Among those that have rested, the latest to get a job is first: an API that hung would have shown by now."""
    pipeline = redis.pipeline(transaction=False)
    pipeline.hgetall(_RESTING)
    pipeline.hgetall(QUEUED)
    resting, queued = ({name.decode(): float(at) for name, at in times.items()} for times in pipeline.execute())
    now = time.time()
    return sorted(queues, key=lambda queue: (max(resting.get(queue.name, 0), now), -queued.get(queue.name, 0)))


class Occupancy:
    """Which queue each process of a pool is working on, in memory that they share."""

    def __init__(self, processes: int, names: list[str]) -> None:
        self._queues, self._numbers = RawArray("i", processes), {name: n for n, name in enumerate(names, 1)}

    def take(self, process: int, name: str) -> bool:
        self._queues[process] = self._numbers[name]  # first, so that of two that come at once, one sees the other
        return self.may_take(process, name)

    def leave(self, process: int) -> None:
        self._queues[process] = 0

    def may_take(self, process: int, name: str) -> bool:
        """The last free process takes only a queue that no other has."""
        others = [number for other, number in enumerate(self._queues) if other != process]
        return not (all(others) and self._numbers[name] in others)
