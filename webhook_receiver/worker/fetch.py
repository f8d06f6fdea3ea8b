"""The first half of a job: fetch for its events in a pool of threads, and store what came."""

import functools
import time
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor, wait

import sqlalchemy as sa
from flask import current_app
from flask.ctx import AppContext

from webhook_receiver.api import TooManyRequests
from webhook_receiver.config import Source
from webhook_receiver.handlers import needs_of
from webhook_receiver.lib import stop, times
from webhook_receiver.lib.text import short
from webhook_receiver.rates import Paused
from webhook_receiver.store import bulk, counts, resources
from webhook_receiver.store import states as claims
from webhook_receiver.store.database import engine, single_statement, take_write_lock
from webhook_receiver.store.dispatch import MAX_EVENTS
from webhook_receiver.store.resources import Copy
from webhook_receiver.tables import Row, event_resources, events
from webhook_receiver.worker import outcome as endings
from webhook_receiver.worker.fetcher import Fetcher, Shared
from webhook_receiver.worker.outcome import Ending
from webhook_receiver.worker.revisions import Revisions


def for_events(source: Source, claimed: list[Row], revisions: Revisions) -> list[Fetcher]:
    """Returns those that can go on to their handlers, each with what was found for it."""
    time.sleep(min(max((claimed[-1].fresh_after - times.now()).total_seconds(), 0), 1))  # see `due_by`
    shared, fetchers = start_sharing(), []
    for event in claimed:
        needs = frozenset() if revisions.supersede(event) else needs_of(event.provider, event.type)
        fetchers.append(Fetcher(source, event, shared, needs))
    # A first pass with no calls shows which stored copies to look for, so that one query finds them.
    callers = [each.event for each in fetchers if each.needs != frozenset() and each.provider.resource_types]
    shared.look_up(name for event in callers for name in Fetcher(source, event, shared, frozenset()).run().all())
    in_threads(fetchers, MAX_EVENTS)  # all at once, so that an API that hangs costs one call's deadline
    with engine().begin() as connection:
        ready, to_log = _set_aside(connection, save(connection, fetchers))
        gone = resources.gone(connection, {name.key for fetcher in ready for name in fetcher.found})
    for line in to_log:
        endings.log(*line)
    for fetcher in ready:  # a delete may have arrived during the fetch
        fetcher.found = {name: copy for name, copy in fetcher.found.items() if name.key not in gone}
    return ready


def start_sharing() -> Shared:
    with single_statement() as connection:
        return Shared(connection.scalar(sa.select(sa.func.max(events.c.id))) or 0, _store_now)


def in_threads(fetchers: list[Fetcher], threads: int) -> None:
    wait([_pool(threads).submit(_in_context, current_app.app_context(), fetcher) for fetcher in fetchers])


def save(connection: sa.Connection, fetchers: Collection[Fetcher]) -> list[Fetcher]:
    """Returns those whose events are still ours."""
    wanted = _still_ours(connection, fetchers)
    real = [fetcher for fetcher in wanted if not fetcher.event.test]
    copies = [copy for fetcher in real for copy in fetcher.to_store.values()]
    resources.save(connection, copies, [mark for fetcher in real for mark in fetcher.marks])
    bulk.insert(connection, event_resources, [link for fetcher in wanted for link in _links(fetcher)], _unless_linked)
    calls = ((each.source, call["status"] or "none") for each in fetchers for call in each.api.calls)
    counts.add(connection, counts.Changes(counts.Count("api_calls", s.provider, s.name, str(n)) for s, n in calls))
    return wanted


def _store_now(fetcher: Fetcher, copy: Copy) -> None:
    with engine().begin() as connection:
        resources.save(connection, [copy] if _still_ours(connection, [fetcher]) else [], [])


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


def _in_context(context: AppContext, fetcher: Fetcher) -> None:
    with context:
        if not (fetcher.api.spare and stop.asked):
            fetcher.run()


def _still_ours(connection: sa.Connection, fetchers: Collection[Fetcher]) -> list[Fetcher]:
    """An event may have been discarded, erased, replayed or taken over while its fetch was under way."""
    query = sa.select(*events.c["id", "state", "claim", "due_at"]).order_by(events.c.id).with_for_update(read=True)
    take_write_lock(connection)
    now = set(map(tuple, connection.execute(query.where(events.c.id.in_([each.event.id for each in fetchers])))))
    return [each for each in fetchers if (each.event.id, each.event.state, each.event.claim, None) in now]


def _links(fetcher: Fetcher) -> Iterable[dict[str, object]]:
    places = dict.fromkeys(fetcher.all(), -1) | {name: place for place, name in enumerate(fetcher.asked)}
    named = [(name.key, short(name.id), place) for name, place in places.items()]
    if not named and fetcher.event.subject:  # it fetches nothing, but a search should find it
        named = [("", fetcher.event.subject, 0)]
    for key, id, place in named:
        yield {"event_id": fetcher.event.id, "resource_key": key, "resource_id": id, "position": place}


def _unless_linked(insert: bulk.Insert) -> sa.Executable:
    return insert.on_conflict_do_nothing()


def _set_aside(
    connection: sa.Connection, fetchers: list[Fetcher]
) -> tuple[list[Fetcher], list[tuple[Row, str, Ending]]]:
    """Settle those whose fetch failed or must wait. Returns the others, and what to log."""
    ready, to_log, held = [], [], set[str]()
    for fetcher in fetchers:
        event, error = fetcher.event, fetcher.error
        source_paused = isinstance(error, Paused) and error.source is not None
        # A 429 to this event's own call is settled below, so that it cannot go on for ever.
        if (source_paused or event.subject in held) and not isinstance(error, TooManyRequests):
            claims.release(connection, [event], held=True, calls=[*(event.calls or []), *fetcher.api.calls][-50:])
        elif error:
            ending = Ending.of(error, "fetch", event)
            ending.calls, ending.ms = fetcher.api.calls, times.ms_since(fetcher.started)
            to_log.append((event, endings.settle(connection, event, ending), ending))
        else:
            ready.append(fetcher)
        if source_paused and event.subject:
            held.add(event.subject)
    return ready, to_log
