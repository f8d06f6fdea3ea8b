import time
from collections import Counter
from datetime import UTC, datetime
from typing import Any

from flask import Blueprint
from flask.typing import ResponseReturnValue

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.dashboard.rendering import page
from webhook_receiver.provider import provider_of
from webhook_receiver.recovery import diagnosis
from webhook_receiver.store import counts, events, rates, waits
from webhook_receiver.tables import STATES
from webhook_receiver.worker import liveness

bp = Blueprint("overview", __name__)
CHART_MINUTES = 60


@bp.get("/")
def show() -> ResponseReturnValue:
    totals = counts.read("events")
    by_state = {state: sum(n for key, n in totals.items() if key.label == state) for state in STATES}
    stranded = sum(n for key, n in totals.items() if key.label == "pending" and key[1:3] not in settings().sources)
    return page(
        "dashboard/overview.html",
        sources=[_row(source, totals) for source in settings().sources.values()],
        by_state=by_state,
        stranded=stranded,
        refusing={source: evidence for source, evidence in diagnosis.refusing().items() if evidence},
        oldest=events.oldest_pending(),
        workers=liveness.workers(),
        failed_jobs=liveness.failed_follow_ups(),
        warnings=settings().warnings,
        traffic=_traffic(),
    )


def _row(source: Source, totals: counts.Changes) -> dict[str, Any]:
    return {
        "source": source,
        "path": provider_of(source).path(source),
        "last": events.latest(source),
        "counts": {state: totals[counts.Count("events", source.provider, source.name, state)] for state in STATES},
        "pause": rates.current_pause(source),
        "behind": waits.to_catch_up(source),
    }


def _traffic() -> list[tuple[datetime, Counter[str]]]:
    """Deliveries in each recent minute, as accepted, duplicate or refused."""
    first = int(time.time() // 60) - CHART_MINUTES + 1
    minutes = {minute: Counter[str]() for minute in range(first, first + CHART_MINUTES)}
    for key, number in counts.read("deliveries", since_minute=first).items():
        if key.minute in minutes:
            minutes[key.minute][key.label if key.label in ("accepted", "duplicate") else "refused"] += number
    return [(datetime.fromtimestamp(minute * 60, UTC), tally) for minute, tally in minutes.items()]
