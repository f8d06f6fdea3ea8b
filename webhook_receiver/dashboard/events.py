"""The pages that list, show, replay and discard events."""

import re
import time
from dataclasses import replace
from datetime import datetime
from typing import Any

from flask import Blueprint, abort, flash, redirect, request, url_for
from flask.typing import ResponseReturnValue

from webhook_receiver.context import settings
from webhook_receiver.dashboard import attempts
from webhook_receiver.dashboard.rendering import download, page
from webhook_receiver.lib import times
from webhook_receiver.lib.text import as_text, plural
from webhook_receiver.store import events, replay, resources
from webhook_receiver.store.events import MAX_ID, Filter
from webhook_receiver.tables import STATES

bp = Blueprint("events", __name__, url_prefix="/events")

PAGE = 50  # Rows in one page of a list.
PREVIEW = 10  # Rows that a page shows when it asks before an action.
PATIENCE = 20  # Seconds that an action on many rows may take. Routers give up on a request at 30.
ID = f"<int(max={MAX_ID}):id>"  # The part of a route that takes a row's id.
FILTERS = ("provider", "source", "type", "state", "since", "until", "find", "resource", "unhandled")
ACTIONS = {"replay": replay.replay, "discard": replay.discard}


@bp.get("")
def index() -> ResponseReturnValue:
    """List one page of the events that match the filters, newest first."""
    rows = events.page(_filter(), PAGE + 1, _cursor())
    return page(
        "dashboard/events.html",
        rows=rows[:PAGE],
        more=len(rows) > PAGE,
        query=_query(),
        states=STATES,
        source_names=sorted({name for _, name in events.known_sources()}),
    )


@bp.get(f"/{ID}")
def show(id: int) -> ResponseReturnValue:
    """Show one event. Each part of the page has a template in dashboard/event/."""
    event = _event_or_404(id)
    return page(
        "dashboard/event.html",
        event=event,
        failure=attempts.last_failure(event),
        groups=attempts.fold(event["history"]),
        body=as_text(event["body"]),
    )


@bp.get(f"/{ID}/body")
def body(id: int) -> ResponseReturnValue:
    """Download an event's body, as it was sent."""
    return download(_event_or_404(id)["body"], f"event-{id}.json")


@bp.get(f"/{ID}/files/<key>")
def file(id: int, key: str) -> ResponseReturnValue:
    """Download the PDF of one of an event's resources."""
    by_key = {resource.key: resource for resource in _event_or_404(id)["resources"]}
    content = resources.file(key) if key in by_key else None
    if not content:
        abort(404, "That file is not stored. It may have been erased.")
    name = f"{by_key[key].type}-{by_key[key].id}"[:80]
    safe_name = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return download(content, f"{safe_name}.pdf", "application/pdf")


@bp.route("/<any(replay,discard):action>", methods=["GET", "POST"])
def act(action: str) -> ResponseReturnValue:
    """Replay or discard one event, or all that match the filters.

    A GET asks first, and shows how many match. A POST acts, unless by then there are more, when it asks again.
    """
    id = _chosen_id()
    which = _filter()
    until = which.until or times.now()  # Events that arrive while the operator reads the question are left out.
    which = replace(which, ids=[id] if id else (), until=until)
    if action == "replay":
        which = replay.replayable(which)
    total = events.count(which)
    if request.method == "GET" or total > request.form.get("count", 0, int):
        return page(
            "dashboard/confirm.html",
            action=action,
            id=id,
            total=total,
            rows=[(row, events.matched_as(which, row)) for row in events.page(which, PREVIEW)],
            shown=_query(),
            query={**_query(), "id": id, "until": times.iso(until, "microseconds")},
        )

    _carry_out(action, which, total)
    if id and action == "replay":
        return redirect(url_for(".show", id=id))
    return redirect(url_for(".index"))


def id_argument(name: str) -> int:
    """Return a query argument as an id that the database can hold, or 0 if it is not a positive number."""
    return min(max(request.args.get(name, 0, int), 0), MAX_ID)


def _carry_out(action: str, which: Filter, total: int) -> None:
    """Act on as many of the events as there is time for, and flash how many that was."""
    done = 0
    deadline = time.monotonic() + PATIENCE
    for number in ACTIONS[action](which):
        done += number
        if time.monotonic() > deadline and done < total:
            command = f"{settings().command} events {action}"
            flash(f"Stopped after the oldest {done:,}. For this many, use `{command}`.", "warning")
            break
    flash(f"{action.title()}ed {plural(done, 'event')}.", "ok")


def _event_or_404(id: int) -> dict[str, Any]:
    event = events.detail(id)
    if not event:
        abort(404, f"There is no event {id}. It may have been discarded or pruned.")
    return event


def _chosen_id() -> int | None:
    """Return the one event that an action names, or None if it goes by the filters alone."""
    if "id" not in request.args:
        return None
    id = request.args.get("id", 0, int)
    if not 0 < id <= MAX_ID:
        abort(400, "That is not an event's id.")
    return id


def _cursor() -> events.Cursor | None:
    """Return the time and id of the last row on the page before, or None for the first page."""
    before = _time_argument("before")
    if not before:
        return None
    return before, id_argument("before_id")


def _query() -> dict[str, str]:
    """Return the filters that were filled in, as text."""
    given = {name: request.args.get(name, "").strip() for name in FILTERS}
    return {name: value for name, value in given.items() if value}


def _filter() -> Filter:
    """Build a Filter from the query, or answer 400 with what is wrong."""
    query = _query()
    if "state" in query and query["state"] not in STATES:
        abort(400, "That is not a state.")
    if "\0" in query.get("provider", "") + query.get("source", ""):  # PostgreSQL cannot compare text with a NUL.
        abort(400, "That is not a provider or a source.")
    if "resource" in query:
        type, _, id = query["resource"].partition(":")
        if not (type and id):
            abort(400, "A resource is a type and an id, as in client:7.")
    return Filter(
        provider=query.get("provider"),
        source=query.get("source"),
        type=query.get("type"),
        state=query.get("state"),
        since=_time_argument("since"),
        until=_time_argument("until"),
        find=query.get("find"),
        resource=query.get("resource"),
        unhandled="unhandled" in query,
    )


def _time_argument(name: str) -> datetime | None:
    text = request.args.get(name, "").strip()
    if not text:
        return None
    moment = times.parse(text)
    if not moment:
        abort(400, f"`{name}` must be a time such as 2026-03-01T09:00.")
    return moment
