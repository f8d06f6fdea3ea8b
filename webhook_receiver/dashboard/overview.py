"""The dashboard's first page: what is wrong, the totals, a chart of requests, and the sources.

There may be thousands of sources. So they are ranked from the running totals alone, and only those on the page
that is shown cost a query or a call to Redis.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from webhook_receiver.config import JOBS, Source
from webhook_receiver.context import settings
from webhook_receiver.dashboard.chart import Chart, last_hour
from webhook_receiver.dashboard.rendering import page
from webhook_receiver.provider import provider_of
from webhook_receiver.recovery import diagnosis
from webhook_receiver.sources import problems
from webhook_receiver.store import events, queues, rates, waits
from webhook_receiver.tables import STATES
from webhook_receiver.worker import liveness

bp = Blueprint("overview", __name__)

SOURCES_ON_A_PAGE = 20
Stored = defaultdict[tuple[str, str], Counter[str]]  # For each provider and source name, its events in each state.


@bp.get("/")
def show() -> ResponseReturnValue:
    """Show the overview. `?find=` and `?page=` choose which sources it lists."""
    stored = _stored_events()
    loader_faults, loader_warnings = problems()
    chart = last_hour()
    refusing = {source: evidence for source, evidence in diagnosis.refusing().items() if evidence}

    sources = list(settings().sources.values())
    is_paged = len(sources) > SOURCES_ON_A_PAGE
    if is_paged:  # A list that fits on one page keeps its order, so that its rows stay put as the page refreshes.
        sources.sort(key=lambda source: _urgency(source, refusing, stored, chart), reverse=True)
    find = request.args.get("find", "").strip()
    found = [source for source in sources if find.lower() in str(source)]
    last_page = max(math.ceil(len(found) / SOURCES_ON_A_PAGE), 1)
    page_number = min(max(request.args.get("page", 1, int), 1), last_page)
    start = (page_number - 1) * SOURCES_ON_A_PAGE

    return page(
        "dashboard/overview.html",
        workers=liveness.workers(),
        jobs=JOBS,
        done_jobs=stored[JOBS.key]["done"],
        failed_jobs=stored[JOBS.key]["failed"],
        failed_follow_ups=queues.count_failed_follow_ups(),
        stranded=_stranded(stored),
        refusing=refusing,
        warnings=[*loader_faults, *settings().warnings, *loader_warnings],
        by_state=_by_state(stored),
        oldest=events.oldest_pending(),
        chart=chart,
        rows=[_row(source, stored) for source in found[start : start + SOURCES_ON_A_PAGE]],
        is_paged=is_paged,
        find=find,
        found=len(found),
        page_number=page_number,
        last_page=last_page,
    )


def _stored_events() -> Stored:
    stored: Stored = defaultdict(Counter)
    for key, number in events.totals().items():
        stored[key.provider, key.source][key.label] = number
    return stored


def _by_state(stored: Stored) -> dict[str, int]:
    """Total the events in each state. Most providers never supersede an event, so that state shows only once used."""
    by_state = {state: sum(tally[state] for tally in stored.values()) for state in STATES}
    if not by_state["superseded"]:
        del by_state["superseded"]
    return by_state


def _stranded(stored: Stored) -> int:
    """Count the pending events whose source is no longer set up."""
    set_up = settings().sources_and_jobs
    return sum(tally["pending"] for source, tally in stored.items() if source not in set_up)


def _urgency(source: Source, refusing: Collection[Source], stored: Stored, chart: Chart) -> tuple[int, ...]:
    """Return a sort key that is highest for a source in trouble, and next highest for one with traffic."""
    tally = stored[source.provider, source.name]
    requests = chart.by_source[source.provider, source.name]
    return source in refusing, tally["failed"], tally["pending"], requests, tally["done"]


def _row(source: Source, stored: Stored) -> dict[str, Any]:
    tally = stored[source.provider, source.name]
    return {
        "source": source,
        "path": provider_of(source).path(source),
        "last": events.latest(source),
        "counts": tally,
        "pause": rates.current_pause(source),
        "behind": waits.to_catch_up(source) if tally["pending"] else None,
    }
