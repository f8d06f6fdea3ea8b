"""The view for /healthz."""

from flask import Response, jsonify, request
from sqlalchemy.exc import SQLAlchemyError

from webhook_receiver.store import intake
from webhook_receiver.worker import liveness


def healthz() -> tuple[Response, int]:
    """Answer 200 while events can be stored, which is what a load balancer wants to know, and 503 otherwise.

    With `?strict=1`, events must also be getting handled, which is what a monitor wants to know.
    """
    strict = request.args.get("strict", "0").lower() not in ("0", "false", "no", "off")
    workers = liveness.workers()
    report = {"database": "ok", "redis": "down" if workers is None else "ok", "workers": workers or 0}
    stalled = []
    try:
        intake.probe()
        if strict and workers:
            stalled = liveness.stalled()
    except (intake.Unavailable, SQLAlchemyError):
        report["database"] = "down"
    if stalled:
        report["stalled_sources"] = len(stalled)

    healthy = report["database"] == "ok"
    if strict and (not workers or stalled):
        healthy = False
    return jsonify(report), 200 if healthy else 503
