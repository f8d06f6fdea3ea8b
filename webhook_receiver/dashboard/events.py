import re
import time
from dataclasses import replace
from datetime import datetime
from typing import Any

from flask import Blueprint, abort, flash, redirect, request, url_for
from flask.typing import ResponseReturnValue

from webhook_receiver.dashboard.rendering import download, page
from webhook_receiver.lib import times
from webhook_receiver.lib.text import as_text, plural
from webhook_receiver.store import events, replay, resources
from webhook_receiver.store.events import MAX_ID, Filter
from webhook_receiver.tables import STATES

bp = Blueprint("events", __name__, url_prefix="/events")
PAGE = 50
FIELDS = ("provider", "source", "type", "state", "since", "until", "find", "resource", "unhandled")
ACTIONS = {"replay": replay.replay, "discard": replay.discard}
ID = f"<int(max={MAX_ID}):id>"


@bp.get("")
def index() -> ResponseReturnValue:
    before, before_id = _time("before"), request.args.get("before_id", 0, int)
    rows = events.page(_filter(), PAGE + 1, (before, min(max(before_id, 0), MAX_ID)) if before else None)
    names = sorted({name for _, name in events.known_sources()})
    return page(
        "dashboard/events.html", rows=rows[:PAGE], more=len(rows) > PAGE, query=_query(), states=STATES, names=names
    )


@bp.get(f"/{ID}")
def show(id: int) -> ResponseReturnValue:
    event = _event(id)
    return page("dashboard/event.html", event=event, body=as_text(event["body"]))


@bp.get(f"/{ID}/body")
def body(id: int) -> ResponseReturnValue:
    return download(_event(id)["body"], f"event-{id}.json")


@bp.get(f"/{ID}/files/<key>")
def file(id: int, key: str) -> ResponseReturnValue:
    found = next((row for row in _event(id)["resources"] if row.key == key), None)
    if not found or not (content := resources.file(key)):
        abort(404, "That file is not stored. It may have been erased.")
    return download(
        content, re.sub(r"[^\w-]", "_", f"{found.type}-{found.id}"[:80], flags=re.ASCII) + ".pdf", "application/pdf"
    )


@bp.route("/<any(replay,discard):action>", methods=["GET", "POST"])
def act(action: str) -> ResponseReturnValue:
    """GET shows how many events match. POST acts on them, unless by then there are more."""
    id = request.args.get("id", type=int)
    if "id" in request.args and not (id and 0 < id <= MAX_ID):
        abort(400, "That is not an event's id.")
    which = _filter()
    which = replace(which, ids=[id] if id else (), until=which.until or times.now())
    total = events.count(which)
    if request.method == "GET" or total > request.form.get("count", 0, int):
        query = {**_query(), "id": id, "until": times.iso(which.until or times.now(), "microseconds")}
        rows = [(row, events.matched_as(which, row)) for row in events.page(which, 10)]
        return page("dashboard/confirm.html", action=action, total=total, query=query, shown=_query(), id=id, rows=rows)
    done, deadline = 0, time.monotonic() + 20  # routers give up at 30 s
    for number in ACTIONS[action](which):
        done += number
        if time.monotonic() > deadline and done < total:
            flash(f"Stopped after the oldest {done:,}. For this many, use `receiver events {action}`.", "warning")
            break
    flash(f"{action.title()}ed {plural(done, 'event')}.", "ok")
    return redirect(url_for(".show", id=id) if id and action == "replay" else url_for(".index"))


def _event(id: int) -> dict[str, Any]:
    return events.detail(id) or abort(404, f"There is no event {id}. It may have been discarded or pruned.")


def _query() -> dict[str, str]:
    return {name: value for name in FIELDS if (value := request.args.get(name, "").strip())}


def _filter() -> Filter:
    query = _query()
    if query.get("state", STATES[0]) not in STATES or "\0" in query.get("provider", "") + query.get("source", ""):
        abort(400, "That is not a provider, source or state.")
    if not all(query.get("resource", "a:1").partition(":")):
        abort(400, "A resource is a type and an id, as in client:7.")
    given: dict[str, Any] = {
        **query,
        "since": _time("since"),
        "until": _time("until"),
        "unhandled": "unhandled" in query,
    }
    return Filter(**given)


def _time(name: str) -> datetime | None:
    if not (text := request.args.get(name, "").strip()):
        return None
    return times.parse(text) or abort(400, f"`{name}` must be a time such as 2026-03-01T09:00.")
