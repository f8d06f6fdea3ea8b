"""Fetch for an RQ job's events in a pool of threads, and store what came."""

import functools
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.context import in_this_app
from webhook_receiver.fetching.calls import Calls
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.fetching.fetcher import Fetcher
from webhook_receiver.handlers import Needs
from webhook_receiver.lib.memory import Blob
from webhook_receiver.lib.text import short
from webhook_receiver.store import bulk, counts, resources
from webhook_receiver.store.database import take_write_lock
from webhook_receiver.store.dispatch import MAX_BYTES
from webhook_receiver.store.line import MAX_EVENTS
from webhook_receiver.store.resources import SUBJECT_ONLY
from webhook_receiver.tables import Row, tables

RUN_SECONDS = 1  # After this, no further event of a run is fetched for, so that the first ones are not kept waiting.
MAX_SECONDS = 600  # After this, calls no longer count as progress, so the worker's time limit ends an endless `fetch`.
# There is a thread for each run, so that an API that hangs costs the RQ job only one call's deadline.
# `receiver worker` lowers this when it has many processes.
max_threads = MAX_EVENTS


def for_runs(
    source: Source, runs: Sequence[Sequence[Row]], needs: Mapping[int, Needs], on_progress: Callable[[], None]
) -> list[list[Fetched]]:
    """Fetch for all the runs at once, and return the results for each. A run is the events about one subject.

    `needs` has each event's needs, by its id. `on_progress` is called twice a second while a call is under way.
    """
    calls = Calls()
    fetch_run = in_this_app(_for_one_run)
    futures = [_threads().submit(fetch_run, source, run, needs, calls) for run in runs]
    deadline = time.monotonic() + MAX_SECONDS
    while wait(futures, timeout=0.5).not_done:
        if calls.is_under_way() and time.monotonic() < deadline:
            on_progress()
    return [future.result() for future in futures]


def _for_one_run(source: Source, run: Sequence[Row], needs: Mapping[int, Needs], calls: Calls) -> list[Fetched]:
    """Fetch for the events in turn, up to and including the first whose fetch fails."""
    results = []
    deadline = time.monotonic() + RUN_SECONDS
    for event in run:
        fetched = Fetcher(source, event, calls, needs[event.id]).run()
        results.append(fetched)
        if fetched.error or time.monotonic() > deadline:
            break
    return results


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_threads)


def by_size(all_fetched: Iterable[Fetched]) -> Iterator[list[Fetched]]:
    """Split results into groups whose new copies fit in memory together, so that each group can be saved at once."""
    group: list[Fetched] = []
    blobs: set[Blob] = set()
    for fetched in all_fetched:
        own = {blob for copy in fetched.new_copies for blob in (copy.data, copy.file) if blob}
        adds_any = not own <= blobs  # Events often share a reply.
        if group and adds_any and sum(blob.size for blob in own | blobs) > MAX_BYTES:
            yield group
            group = []
            blobs = set()
        group.append(fetched)
        blobs |= own
    if group:
        yield group


def save(connection: sa.Connection, some: Collection[Fetched]) -> list[Fetched]:
    """Store the copies and each event's links to them. Return the results whose events are unchanged.

    Nothing is stored for an event that was discarded, replayed or taken over during the fetch.
    """
    unchanged = _lock_unchanged(connection, some)
    real = [each for each in unchanged if not each.event.test]
    copies = [copy for each in real for copy in each.new_copies]
    tombstones = [tombstone for each in real for tombstone in each.tombstones]
    resources.save(connection, copies, tombstones)
    resources.erase(connection, {name for each in real for name in each.forgotten})
    links = [link for each in unchanged for link in _links(each)]
    bulk.insert(connection, tables().event_resources, links, _unless_linked)
    _count_calls(connection, some)
    return unchanged


def _lock_unchanged(connection: sa.Connection, some: Collection[Fetched]) -> list[Fetched]:
    """Return the results whose events are as they were, and keep those events so until the commit."""
    events = tables().events
    take_write_lock(connection)
    query = (
        sa.select(events.c.id, events.c.state, events.c.claim, events.c.due_at)
        .where(events.c.id.in_([each.event.id for each in some]))
        .order_by(events.c.id)
        .with_for_update(read=True)
    )
    not_replayed = [row for row in connection.execute(query) if not row.due_at]  # A replay sets `due_at`.
    as_stored = {row.id: (row.state, row.claim) for row in not_replayed}
    return [each for each in some if as_stored.get(each.event.id) == (each.event.state, each.event.claim)]


def _links(fetched: Fetched) -> Iterator[dict[str, object]]:
    event = fetched.event
    for name, position in fetched.positions.items():
        yield {"event_id": event.id, "resource_key": name.key, "resource_id": short(name.id), "position": position}
    if not fetched.positions and event.subject:  # It names no resource, but a search for its subject should find it.
        yield {"event_id": event.id, "resource_key": SUBJECT_ONLY, "resource_id": event.subject, "position": 0}


def _unless_linked(insert: bulk.Insert) -> sa.Executable:
    return insert.on_conflict_do_nothing(index_elements=["event_id", "resource_key"])


def _count_calls(connection: sa.Connection, some: Iterable[Fetched]) -> None:
    changes = counts.Changes()
    for fetched in some:
        for call in fetched.calls:
            status = str(call["status"] or "none")
            changes[counts.Count("api_calls", fetched.event.provider, fetched.event.source, status)] += 1
    counts.add(connection, changes)
