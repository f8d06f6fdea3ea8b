"""Which queue a free process takes next, so that no source can keep the others waiting."""

import time
from multiprocessing.sharedctypes import RawArray

from redis import Redis
from rq import Queue

from webhook_receiver.store.dispatch import QUEUED

_RESTING = "receiver:resting"  # a time for each queue


def note_served(queue: Queue, seconds: float, rivals: int) -> None:
    """It goes behind the others for as long as they would take, if each had a turn as long."""
    queue.connection.hset(_RESTING, queue.name, str(time.time() + seconds * rivals))


def in_order(queues: list[Queue], redis: Redis) -> list[Queue]:
    """Among those that have rested, the latest to get a job is first: an API that hung would have shown by now."""
    pipeline = redis.pipeline(transaction=False)
    pipeline.hgetall(_RESTING)
    pipeline.hgetall(QUEUED)
    resting, queued = ({name.decode(): float(at) for name, at in times.items()} for times in pipeline.execute())
    now = time.time()
    return sorted(queues, key=lambda queue: (max(resting.get(queue.name, 0), now), -queued.get(queue.name, 0)))


class Seats:
    """Which queue each process of a pool is working on, in memory that they share. No queue may have them all."""

    def __init__(self, processes: int, names: list[str]) -> None:
        self._taken, self._numbers = RawArray("i", processes), {name: n for n, name in enumerate(names, 1)}

    def take(self, seat: int, name: str) -> bool:
        self._taken[seat] = self._numbers[name]  # first, so that of two that come at once, one sees the other
        return not self.is_full(seat, name)

    def leave(self, seat: int) -> None:
        self._taken[seat] = 0

    def is_full(self, seat: int, name: str) -> bool:
        others = {number for other, number in enumerate(self._taken) if other != seat}
        return len(self._numbers) > 1 and others == {self._numbers[name]}
