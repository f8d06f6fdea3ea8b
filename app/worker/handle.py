"""The handle job: claim a source's fetched events, and give each its attempt."""

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress

import sqlalchemy as sa
from flask import current_app
from flask.ctx import AppContext

from app import queue
from app.config import Source, settings
from app.lib import stop, times
from app.models import db
from app.store import resources
from app.store.database import single_statement
from app.worker import claims, time_limit
from app.worker.attempt import attempt
from app.worker.claims import Claimed

MAX_CLAIM = 32
TURN_SECONDS = 0.5  # then the source goes to the back of the queue, so that a backlog delays no other


def run(provider: str, name: str) -> None:
    if not (source := settings().sources.get((provider, name))):
        return
    end = time.monotonic() + TURN_SECONDS
    limit, growing = 1, True  # claims grow only while handlers prove quick and there is enough to claim
    while time.monotonic() < end and not stop.asked:
        now = times.now()
        if not (claimed := claims.take("handle", source, limit)):
            claims.set_alarm("handle", source, after=now)
            return
        if growing and limit == 1:
            queue.enqueue("handle", source)  # an idle process can start on the rest
        _work_through(source, claimed)
        growing = growing and len(claimed) == limit
        limit = min(limit * 4, MAX_CLAIM) if growing else len(claimed)
    queue.enqueue("handle", source)


def _work_through(source: Source, claimed: Sequence[Claimed]) -> None:
    """One after another. If one is slow or hangs, a timer hands back the rest for other processes to take."""
    waiting = deque(claimed)
    timer = threading.Timer(TURN_SECONDS, _hand_back, (current_app.app_context(), source, waiting))
    try:
        with single_statement() as connection:
            stored = resources.of_events(connection, [event.id for event in claimed], only_small=True)
        superseded = claims.superseded(claimed)
        with time_limit.exiting():
            for event in _emptying(waiting):
                if waiting and not timer.ident:
                    timer.start()
                attempt(event, stored[event.id], event.id in superseded)
    finally:
        timer.cancel()
        for event in claimed:
            claims.drop(event)


def _hand_back(context: AppContext, source: Source, waiting: deque[Claimed]) -> None:
    with context, suppress(sa.exc.SQLAlchemyError):  # failing that, the claims lapse
        rest = list(_emptying(waiting))
        with db.engine.begin() as connection:
            claims.release(connection, [(event, {}) for event in rest])
        queue.enqueue("handle", source)


def _emptying(waiting: deque[Claimed]) -> Iterator[Claimed]:
    """Two threads may do this at once, and each event goes to only one."""
    with suppress(IndexError):
        while True:
            yield waiting.popleft()
