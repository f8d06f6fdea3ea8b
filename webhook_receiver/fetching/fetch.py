"""The first half of a job: fetch for its events in a pool of threads, and store what came."""

import functools
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import sqlalchemy as sa
from flask import current_app
from flask.ctx import AppContext

from webhook_receiver.config import Source
from webhook_receiver.fetching.api import TooManyRequests
from webhook_receiver.fetching.calls import Calls
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.fetching.fetcher import Fetcher
from webhook_receiver.handlers import needs_of
from webhook_receiver.lib import times
from webhook_receiver.lib.memory import Blob
from webhook_receiver.lib.text import short
from webhook_receiver.store import bulk, counts, resources, states
from webhook_receiver.store.database import take_write_lock, transaction
from webhook_receiver.store.dispatch import MAX_BYTES
from webhook_receiver.store.line import MAX_EVENTS
from webhook_receiver.store.rates import Paused
from webhook_receiver.tables import Row, tables
from webhook_receiver.worker import revisions, time_limit
from webhook_receiver.worker.outcome import Outcome

MAX_SECONDS = 600  # for a `fetch` that goes on making calls
threads = MAX_EVENTS  # one for each event, so that an API that hangs costs one call's deadline; the pool may lower it


def for_events(source: Source, claimed: list[Row]) -> list[Fetched]:
    """Returns those that can go on to their handlers."""
    time.sleep(min(max((claimed[-1].fresh_after - times.now()).total_seconds(), 0), 1))  # see line.due_now
    calls, superseded = Calls(), revisions.superseded(claimed)
    needs = (frozenset() if event.id in superseded else needs_of(event.provider, event.type) for event in claimed)
    fetchers = [Fetcher(source, event, calls, own) for event, own in zip(claimed, needs, strict=True)]
    running = [_pool(threads).submit(_run, current_app.app_context(), fetcher) for fetcher in fetchers]
    deadline = time.monotonic() + MAX_SECONDS
    while wait(running, 0.5).not_done:
        if calls.is_under_way() and time.monotonic() < deadline:  # a call has a time limit of its own
            time_limit.restart()
    ready = [each for some in by_size(future.result() for future in running) for each in _save_and_sort(some)]
    for fetched in ready:
        fetched.superseded = fetched.event.id in superseded
    return ready


def by_size(all_fetched: Iterable[Fetched]) -> Iterator[list[Fetched]]:
    """In groups whose new copies fit in memory together."""
    group, blobs = list[Fetched](), set[Blob]()
    for fetched in all_fetched:
        own = {blob for copy in fetched.new_copies for blob in (copy.data, copy.file) if blob}
        if group and own - blobs and sum(blob.size for blob in own | blobs) > MAX_BYTES:
            yield group
            group, blobs = [], set()
        group.append(fetched)
        blobs |= own
    if group:
        yield group


def save(connection: sa.Connection, some: Collection[Fetched]) -> list[Fetched]:
    """Returns those that are still ours. An event may have been discarded, replayed or taken over meanwhile."""
    events = tables().events
    event_resources = tables().event_resources
    take_write_lock(connection)
    query = sa.select(*events.c["id", "state", "claim", "due_at"]).order_by(events.c.id).with_for_update(read=True)
    now = set(map(tuple, connection.execute(query.where(events.c.id.in_([each.event.id for each in some])))))
    ours = [each for each in some if (each.event.id, each.event.state, each.event.claim, None) in now]
    real = [each for each in ours if not each.event.test]
    resources.save(
        connection, [c for each in real for c in each.new_copies], [t for each in real for t in each.tombstones]
    )
    resources.erase(connection, {name for each in real for name in each.forgotten})
    bulk.insert(connection, event_resources, [link for each in ours for link in _links(each)], _unless_linked)
    made = ((each.event, str(call["status"] or "none")) for each in some for call in each.calls)
    counts.add(
        connection, counts.Changes(counts.Count("api_calls", e.provider, e.source, status) for e, status in made)
    )
    return ours


def _save_and_sort(some: Sequence[Fetched]) -> list[Fetched]:
    """Ends the attempts whose fetch failed, or makes them wait. Returns the others."""
    time_limit.restart()
    ready, ended = [], []
    with transaction() as connection:
        for fetched in save(connection, some):
            if not (error := fetched.error):
                ready.append(fetched)
            elif isinstance(error, Paused) and error.source and not isinstance(error, TooManyRequests):
                states.throttle(connection, fetched.event, fetched.calls)  # nothing is wrong with this event
            else:
                ended.append((fetched, outcome := Outcome.of(error, "fetch", fetched.event)))
                outcome.record(connection, fetched)
        gone = resources.gone(connection, {copy.name.key for fetched in ready for copy in fetched.copies})
    for fetched, outcome in ended:
        outcome.log(fetched)
    for fetched in ready:  # a delete may have arrived during the fetch
        fetched.copies = [copy for copy in fetched.copies if copy.is_from_body or copy.name.key not in gone]
    return ready


@functools.cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size)


def _run(context: AppContext, fetcher: Fetcher) -> Fetched:
    with context:
        return fetcher.run()


def _links(fetched: Fetched) -> Iterator[dict[str, object]]:
    named = [(name.key, short(name.id), place) for name, place in fetched.places.items()]
    if not named and fetched.event.subject:  # it fetches nothing, but a search should find it
        named = [("", fetched.event.subject, 0)]
    for key, id, place in named:
        yield {"event_id": fetched.event.id, "resource_key": key, "resource_id": id, "position": place}


def _unless_linked(insert: bulk.Insert) -> sa.Executable:
    return insert.on_conflict_do_nothing(index_elements=["event_id", "resource_key"])
