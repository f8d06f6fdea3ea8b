import time
from collections import Counter

from flask import Blueprint, abort, flash, redirect, request, url_for
from flask.typing import ResponseReturnValue

from webhook_receiver.dashboard.events import ID, PAGE
from webhook_receiver.dashboard.rendering import page
from webhook_receiver.lib.text import plural
from webhook_receiver.recovery import diagnosis
from webhook_receiver.recovery import retry as recovery
from webhook_receiver.store import refusals
from webhook_receiver.store.events import MAX_ID

bp = Blueprint("refusals", __name__, url_prefix="/refusals")
GONE = "That refusal is no longer kept. It may have been brought in by a retry."


@bp.get("")
def index() -> ResponseReturnValue:
    rows = refusals.recent(PAGE + 1, min(max(request.args.get("before", 0, int), 0), MAX_ID))
    return page("dashboard/refusals.html", rows=rows[:PAGE], more=len(rows) > PAGE)


@bp.get(f"/{ID}")
def show(id: int) -> ResponseReturnValue:
    rejection = refusals.get(id) or abort(404, GONE)
    headers, body = diagnosis.safe_to_show(rejection)
    findings = diagnosis.diagnose(rejection)
    shown = {"findings": findings, "checked": diagnosis.what_was_checked(rejection), "headers": headers, "body": body}
    return page("dashboard/refusal.html", rejection=rejection, **shown)


@bp.post(f"/{ID}/retry")
def retry(id: int) -> ResponseReturnValue:
    rejection = refusals.get(id) or abort(404, GONE)
    admitted, outcome = recovery.retry(rejection, ignore_age="ignore_age" in request.form)
    flash(outcome, "ok" if admitted else "warning")
    if admitted:
        return redirect(url_for("dashboard.events.index", provider=rejection.provider))
    return redirect(url_for(".show", id=id) if refusals.get(id) else url_for(".index"))


@bp.post("/retry")
def retry_all() -> ResponseReturnValue:
    tally, deadline = Counter[bool](), time.monotonic() + 20  # routers give up at 30 s
    for _, admitted, _ in recovery.retry_each():
        tally[admitted] += 1
        if time.monotonic() > deadline:
            flash("Stopped early. For this many, use `receiver refusals retry --all`.", "warning")
            break
    flash(f"{tally[True]:,} brought in, {tally[False]:,} still refused.", "ok" if tally[True] else "warning")
    return redirect(url_for(".index"))


@bp.post(f"/{ID}/dismiss")
@bp.post("/dismiss")
def dismiss(id: int | None = None) -> ResponseReturnValue:
    """One, or all the unsigned ones that were on show."""
    newest = request.form.get("newest", 0, int)
    count = refusals.dismiss([id] if id else [each for each in refusals.unsigned() if each <= newest])
    flash(f"Dismissed {plural(count, 'refusal')}.", "ok")
    return redirect(url_for(".index"))
