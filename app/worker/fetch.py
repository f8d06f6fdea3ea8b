"""The fetch job: get each event's resources, store them, and pass the event on to be handled.

The job starts a thread for each event and returns without waiting for any API. Each source
has threads of its own, so a slow one delays no other.
"""

import functools
import threading
import traceback
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from datetime import timedelta

import sqlalchemy as sa
from flask import current_app
from flask.ctx import AppContext

from app import queue, rates
from app.config import Source, settings
from app.lib import logs, strict_json, times
from app.lib.batcher import Batcher
from app.lib.text import short
from app.models import Row, db, event_resources
from app.providers import PROVIDERS
from app.providers.api import ApiError
from app.store import bulk, counts, resources
from app.store.database import describe
from app.worker import claims
from app.worker.claims import Claimed, Ending
from app.worker.fetcher import Fetcher

THREADS = 32


@dataclass
class _Lane:
    """One source's threads."""

    pool: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(THREADS))
    in_flight: set[Fetcher] = field(default_factory=set)
    one_large_event: threading.Lock = field(default_factory=threading.Lock)


_lanes: defaultdict[Source, _Lane] = defaultdict(_Lane)


def run(provider: str, name: str) -> None:
    if not (source := settings().sources.get((provider, name))):
        return
    now, lane = times.now(), _lanes[source]
    if paused := rates.current_pause(source):
        queue.enqueue_at("fetch", source, now + timedelta(seconds=paused.seconds))
        return
    if (room := THREADS - len(lane.in_flight)) < THREADS // 4:
        return  # too little to be worth a claim, and each finished fetch queues this job again
    claimed = claims.take("fetch", source, room)
    try:
        superseded = claims.superseded(claimed)
    except sa.exc.SQLAlchemyError:  # here it only saves calls; the handle job asks again
        superseded = set()
    for event in claimed:
        fetcher = Fetcher(source, event, _looking_up().submit)
        fetcher.ending = Ending.superseded() if event.id in superseded else None
        lane.in_flight.add(fetcher)
        lane.pool.submit(_fetch, current_app.app_context(), fetcher)
    if len(claimed) < room:
        claims.set_alarm("fetch", source, after=now)


def wait_for_threads() -> None:
    for lane in _lanes.values():
        lane.pool.shutdown()


# The threads share their trips to the database.


@functools.cache
def _looking_up() -> Batcher[list[resources.Name], dict[str, Row]]:
    return Batcher(current_app.app_context(), resources.look_up)


@functools.cache
def _saving() -> Batcher[Fetcher, None]:
    return Batcher(current_app.app_context(), _save)


def _fetch(context: AppContext, fetcher: Fetcher) -> None:
    with context:
        try:
            if not fetcher.ending:
                _ask_provider(fetcher)
            _saving().submit(fetcher).result()
        except Exception as error:  # its claim will lapse
            logs.warning("fetch", source=fetcher.source, event=fetcher.event.id, problem=describe(error))
            _lanes[fetcher.source].in_flight.discard(fetcher)
        finally:
            claims.drop(fetcher.event)


def _ask_provider(fetcher: Fetcher) -> None:
    event = fetcher.event
    try:
        with _lanes[fetcher.source].one_large_event if event.body is None else nullcontext():
            PROVIDERS[event.provider].fetch(event.type, strict_json.loads(claims.body_of(event)), fetcher)
    except rates.Paused:
        fetcher.paused = True
    except ApiError as error:
        fetcher.ending = Ending("error", str(error))
    except Exception as error:
        fetcher.ending = Ending("error", describe(error), traceback.format_exc(), type(error).__name__)


def _save(group: list[Fetcher]) -> list[None]:
    group = sorted(group, key=lambda fetcher: fetcher.event.id)
    ended = [(fetcher, fetcher.ending) for fetcher in group if fetcher.ending]
    with db.engine.begin() as connection:
        copies = [copy for fetcher in group for copy in fetcher.copies.values()]
        resources.save(connection, copies, [mark for fetcher in group for mark in fetcher.marks])
        _link(connection, group)
        _pass_on(connection, [fetcher for fetcher in group if not fetcher.ending])
        outcomes = []
        for fetcher, ending in ended:
            ending.calls, ending.ms = fetcher.api.calls, times.ms_since(fetcher.started)
            outcomes.append(claims.settle(connection, fetcher.event, ending))
        counts.add(connection, counts.Changes(_call_counts(group)))
    for (fetcher, ending), outcome in zip(ended, outcomes, strict=True):
        claims.log_attempt(fetcher.event, outcome, ending)
    for fetcher in group:
        _lanes[fetcher.source].in_flight.discard(fetcher)  # before the next job looks for room
    for source in {fetcher.source for fetcher in group}:
        queue.enqueue("handle", source)
        queue.enqueue("fetch", source)
    return [None] * len(group)


def _link(connection: sa.Connection, group: list[Fetcher]) -> None:
    links = []
    for fetcher in group:
        named = [(name.key, short(name.id)) for name in fetcher.names]
        if not named and fetcher.event.subject:  # a delete fetches nothing, but a search should find it
            named = [("", fetcher.event.subject)]
        for position, (key, id) in enumerate(named):
            links.append({"event_id": fetcher.event.id, "resource_key": key, "resource_id": id, "position": position})
    if links:
        bulk.insert(connection, event_resources, links, _unless_linked)


def _unless_linked(insert: bulk.Insert) -> sa.Executable:
    return insert.on_conflict_do_nothing()


def _pass_on(connection: sa.Connection, group: list[Fetcher]) -> None:
    """To the handlers; or, if the source is paused, back to its old place in line."""
    changes: list[tuple[Claimed, dict[str, object]]] = []
    for fetcher in group:
        calls = [*(fetcher.event.calls or []), *fetcher.api.calls][-50:]
        changes.append((fetcher.event, {"step": "fetch" if fetcher.paused else "handle", "calls": calls}))
    claims.release(connection, changes)


def _call_counts(group: list[Fetcher]) -> Iterator[counts.Count]:
    for fetcher in group:
        for call in fetcher.api.calls:
            yield counts.Count("api_calls", fetcher.source.provider, fetcher.source.name, str(call["status"] or "none"))
