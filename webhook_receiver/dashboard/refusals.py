"""The pages that list, diagnose, retry and dismiss refusals."""

import time

from flask import Blueprint, abort, flash, redirect, request, url_for
from flask.typing import ResponseReturnValue

from webhook_receiver.context import settings
from webhook_receiver.dashboard.events import ID, PAGE, PATIENCE, PREVIEW, id_argument
from webhook_receiver.dashboard.rendering import page
from webhook_receiver.lib.text import plural
from webhook_receiver.recovery import diagnosis
from webhook_receiver.recovery import retry as recovery
from webhook_receiver.store import refusals
from webhook_receiver.tables import Row

bp = Blueprint("refusals", __name__, url_prefix="/refusals")


@bp.get("")
def index() -> ResponseReturnValue:
    """List one page of refusals, newest first."""
    rows = refusals.recent(PAGE + 1, id_argument("before"))
    return page("dashboard/refusals.html", rows=rows[:PAGE], more=len(rows) > PAGE)


@bp.get(f"/{ID}")
def show(id: int) -> ResponseReturnValue:
    """Show one refusal, with its likely cause."""
    refusal = _refusal_or_404(id)
    headers, body = diagnosis.safe_to_show(refusal)
    return page(
        "dashboard/refusal.html",
        refusal=refusal,
        findings=diagnosis.diagnose(refusal),
        checked=diagnosis.what_was_checked(refusal),
        headers=headers,
        body=body,
    )


@bp.post(f"/{ID}/retry")
def retry(id: int) -> ResponseReturnValue:
    """Verify one refusal again with today's secrets, and store its events if it passes."""
    refusal = _refusal_or_404(id)
    admitted, outcome = recovery.retry(refusal, ignore_age="ignore_age" in request.form)
    if admitted:
        flash(outcome, "ok")
        return redirect(url_for("dashboard.events.index", provider=refusal.provider))
    flash(outcome, "warning")
    if refusals.get(id):
        return redirect(url_for(".show", id=id))
    return redirect(url_for(".index"))  # The retry met another fault, which is kept as a new refusal.


@bp.post("/retry")
def retry_all() -> ResponseReturnValue:
    """Retry as many refusals as there is time for, oldest first."""
    brought_in = 0
    still_refused = 0
    deadline = time.monotonic() + PATIENCE
    for _, admitted, _ in recovery.retry_each():
        if admitted:
            brought_in += 1
        else:
            still_refused += 1
        if time.monotonic() > deadline:
            flash(f"Stopped early. For this many, use `{settings().command} refusals retry --all`.", "warning")
            break
    flash(f"{brought_in:,} brought in, {still_refused:,} still refused.", "ok" if brought_in else "warning")
    return redirect(url_for(".index"))


@bp.get("/dismiss")
def ask_to_dismiss() -> ResponseReturnValue:
    """Ask before deleting every unsigned or wrongly signed refusal, since real deliveries may be among them."""
    ids = sorted(refusals.unsigned(), reverse=True)
    preview = [refusals.get(id) for id in ids[:PREVIEW]]
    rows = [row for row in preview if row]
    return page("dashboard/dismiss.html", total=len(ids), newest=max(ids, default=0), rows=rows)


@bp.post(f"/{ID}/dismiss")
@bp.post("/dismiss")
def dismiss(id: int | None = None) -> ResponseReturnValue:
    """Delete one refusal, or all the unsigned and wrongly signed ones that had come when the question was asked."""
    if id is None:
        newest = request.form.get("newest", 0, int)
        ids = [each for each in refusals.unsigned() if each <= newest]
    else:
        ids = [id]
    count = refusals.dismiss(ids)
    flash(f"Dismissed {plural(count, 'refusal')}.", "ok")
    return redirect(url_for(".index"))


def _refusal_or_404(id: int) -> Row:
    refusal = refusals.get(id)
    if not refusal:
        abort(404, "That refusal is no longer kept. It may have been brought in by a retry.")
    return refusal
