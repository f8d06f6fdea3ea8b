"""The fetch job: get each event's resources, store them, and pass the event on to be handled.

The job starts a thread for each event and returns without waiting for any API. Each source
has threads of its own, so a slow one delays no other.
"""

import threading
import time
import traceback
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from datetime import timedelta

import sqlalchemy as sa
from flask import Flask, current_app

from app import queue, rates
from app.config import Source, settings
from app.lib import logs, strict_json, times
from app.lib.batcher import Batcher
from app.lib.text import short
from app.models import db, event_resources
from app.providers import PROVIDERS
from app.providers.api import ApiError
from app.store import bulk, counts, resources
from app.store.database import describe
from app.worker import claims
from app.worker.claims import Claimed, Ending
from app.worker.fetcher import Fetcher

THREADS = 32  # for each source
_pools: defaultdict[str, ThreadPoolExecutor] = defaultdict(lambda: ThreadPoolExecutor(THREADS))
_in_flight: defaultdict[str, set[int]] = defaultdict(set)
_one_large_event = threading.Lock()


def run(provider: str, name: str) -> None:
    if not (source := settings().sources.get((provider, name))):
        return
    now, in_flight = times.now(), _in_flight[str(source)]
    if paused := rates.current_pause(source):
        queue.enqueue_at("fetch", source, now + timedelta(seconds=paused.seconds))
        return
    if (room := THREADS - len(in_flight)) < THREADS // 4:
        return  # too little to be worth a claim, and each finished fetch queues this job again
    claimed = claims.take("fetch", source, room)
    try:
        superseded = claims.superseded(claimed)
    except sa.exc.SQLAlchemyError:  # it only saves calls here; the handle job asks again
        superseded = set()
    app = current_app._get_current_object()  # type: ignore[attr-defined]
    if "fetched" not in app.extensions:
        app.extensions["fetched"] = Batcher(app, _save)
        app.extensions["look_up"] = Batcher(app, resources.look_up)
    for event in claimed:
        in_flight.add(event.id)
        _pools[str(source)].submit(_fetch, app, source, event, event.id in superseded)
    if len(claimed) < room:
        claims.set_alarm("fetch", source, after=now)


def wait_for_threads() -> None:
    for pool in _pools.values():
        pool.shutdown()


def _fetch(app: Flask, source: Source, event: Claimed, superseded: bool) -> None:
    with app.app_context():
        try:
            fetcher = Fetcher(source, event)
            if not superseded:  # no handler will run, so spend no call on it
                _ask_provider(fetcher)
            app.extensions["fetched"].submit(fetcher).result()
        except Exception as error:
            logs.warning("fetch", source=source, event=event.id, problem=describe(error))
        finally:
            claims.drop(event)
            _in_flight[str(source)].discard(event.id)


def _ask_provider(fetcher: Fetcher) -> None:
    event = fetcher.event
    try:
        with _one_large_event if event.body is None else nullcontext():
            PROVIDERS[event.provider].fetch(event.type, strict_json.loads(claims.body_of(event)), fetcher)
    except rates.Paused:
        fetcher.paused = True
    except ApiError as error:
        fetcher.failure = Ending("error", str(error))
    except Exception as error:
        fetcher.failure = Ending("error", describe(error), traceback.format_exc(), type(error).__name__)


def _save(group: list[Fetcher]) -> list[None]:
    group = sorted(group, key=lambda fetcher: fetcher.event.id)
    failed = [(fetcher, fetcher.failure) for fetcher in group if fetcher.failure]
    with db.engine.begin() as connection:
        copies = [copy for fetcher in group for copy in fetcher.copies.values()]
        resources.save(connection, copies, [mark for fetcher in group for mark in fetcher.marks])
        _link(connection, group)
        _pass_on(connection, [fetcher for fetcher in group if not fetcher.failure])
        outcomes = []
        for fetcher, ending in failed:
            ending.calls, ending.ms = fetcher.api.calls, round((time.monotonic() - fetcher.started) * 1000)
            outcomes.append(claims.settle(connection, fetcher.event, ending))
        counts.add(connection, counts.Changes(_call_counts(group)))
    for (fetcher, ending), outcome in zip(failed, outcomes, strict=True):
        claims.log_attempt(fetcher.event, outcome, ending)
    for fetcher in group:
        _in_flight[str(fetcher.source)].discard(fetcher.event.id)  # before the next job looks for room
    for source in {str(fetcher.source): fetcher.source for fetcher in group}.values():
        queue.enqueue("handle", source)
        queue.enqueue("fetch", source)
    return [None] * len(group)


def _link(connection: sa.Connection, group: list[Fetcher]) -> None:
    links = [
        {"event_id": f.event.id, "resource_key": name.key, "resource_id": short(name.id), "position": position}
        for f in group
        for position, name in enumerate(f.names)
    ]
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
