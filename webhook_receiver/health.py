"""A view for /healthz: 200 while events can be stored, which is what a load balancer wants to know.

With ?strict=1 they must also be getting handled, which is what a monitor wants to know.
"""

from flask import Response, jsonify, request
from sqlalchemy.exc import SQLAlchemyError

from webhook_receiver.store import intake
from webhook_receiver.worker import liveness


def healthz() -> tuple[Response, int]:
    strict = request.args.get("strict", "0").lower() not in ("0", "false", "no", "off")
    workers = liveness.workers()
    found = {"database": "ok", "redis": "down" if workers is None else "ok", "workers": workers or 0}
    try:
        intake.probe()
        if strict and workers and (stalled := liveness.stalled()):
            found["stalled_sources"] = len(stalled)
    except (intake.Unavailable, SQLAlchemyError):
        found["database"] = "down"
    handling = workers and "stalled_sources" not in found
    return jsonify(found), 200 if found["database"] == "ok" and (handling or not strict) else 503
