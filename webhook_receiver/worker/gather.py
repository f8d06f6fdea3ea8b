"""The first half of an RQ job: fetch its events' resources, and record the fetches that failed.

The claimed events about one subject are a *run*. A run goes in order, and ends at its first event that has trouble.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import takewhile

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.fetching import fetch
from webhook_receiver.fetching.api import TooManyRequests
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.handlers import NOTHING, needs_of
from webhook_receiver.lib import times
from webhook_receiver.store import line, resources, states
from webhook_receiver.store.database import transaction
from webhook_receiver.store.rates import Paused
from webhook_receiver.tables import Row
from webhook_receiver.values import Json
from webhook_receiver.worker import time_limit
from webhook_receiver.worker.outcome import Outcome


def resources_for(
    source: Source, claimed: Sequence[Row], superseded: Collection[int]
) -> tuple[list[Fetched], dict[int, list[Json]]]:
    """Fetch for the claimed events.

    Return those that can go on to their handlers, in the order of their line; and each event's API calls, by its id.
    """
    _wait_out_fetch_delay(claimed[-1])
    needs = {event.id: needs_of(event.provider, event.type) for event in claimed}
    needs.update(dict.fromkeys(superseded, NOTHING))
    runs = fetch.for_runs(source, _runs_in(claimed), needs, on_progress=time_limit.restart)
    results = [fetched for run in runs for fetched in run]

    first_ids = {run[0].event.id for run in runs}
    ids_fetched_well: set[int] = set()
    for some in fetch.by_size(results):
        time_limit.restart()
        ids_fetched_well.update(fetched.event.id for fetched in _save(some, first_ids))

    ready = {fetched.event.id: fetched for run in runs for fetched in _up_to_first_failure(run, ids_fetched_well)}
    in_order = [ready[event.id] for event in claimed if event.id in ready]
    return in_order, {fetched.event.id: fetched.calls for fetched in results}


def _up_to_first_failure(run: Sequence[Fetched], ids_fetched_well: Collection[int]) -> Iterator[Fetched]:
    """Cut a run short at its first failure, since the events after that must not overtake it."""
    return takewhile(lambda fetched: fetched.event.id in ids_fetched_well, run)


def _wait_out_fetch_delay(last: Row) -> None:
    """Sleep until the last event is due. It may have been claimed a little early: see `line.EARLY_SECONDS`."""
    early = (last.fresh_after - times.now()).total_seconds()
    if early > 0:
        time.sleep(min(early, line.EARLY_SECONDS))


def _runs_in(claimed: Sequence[Row]) -> list[list[Row]]:
    """Group the events by subject, in order. An event with no subject is a run of its own."""
    runs = defaultdict[str | int, list[Row]](list)
    for event in claimed:
        runs[event.id if event.subject is None else event.subject].append(event)
    return list(runs.values())


def _save(some: Sequence[Fetched], first_ids: Collection[int]) -> list[Fetched]:
    """Store what was fetched, and return the results that are ready for their handlers.

    A failed fetch is recorded only for the first event of a run. A later one goes back to its place, to be first
    in the next run. If it were paused now, it would own its subject ahead of events that have yet to be handled.
    """
    to_log = []
    with transaction() as connection:
        saved = fetch.save(connection, some)
        for fetched in saved:
            if not fetched.error or fetched.event.id not in first_ids:
                continue
            if _was_not_allowed_to_call(fetched.error):
                states.throttle(connection, fetched.event, fetched.calls)
            else:
                outcome = Outcome.of(fetched.error, "fetch", fetched.event)
                outcome.record(connection, fetched)
                to_log.append((outcome, fetched))
        ready = [fetched for fetched in saved if not fetched.error]
        _drop_deleted_copies(connection, ready)
    for outcome, fetched in to_log:
        outcome.log(fetched)
    return ready


def _was_not_allowed_to_call(error: BaseException) -> bool:
    """Whether the whole source is paused or out of budget, so that nothing is wrong with this event.

    An event that got a 429 itself did call. It is paused and not throttled, so that it can fail in the end.
    """
    return isinstance(error, Paused) and error.source is not None and not isinstance(error, TooManyRequests)


def _drop_deleted_copies(connection: sa.Connection, ready: Sequence[Fetched]) -> None:
    """Keep from the handlers any resource whose delete arrived during the fetch."""
    gone = resources.gone(connection, {copy.name.key for fetched in ready for copy in fetched.copies})
    for fetched in ready:
        fetched.copies = [copy for copy in fetched.copies if copy.is_from_body or copy.name.key not in gone]
