"""A view for /healthz: 200 while events can be stored, which is what a load balancer wants to know.

With ?strict=1 they must also be getting handled, which is what a monitor wants to know.
"""

from flask import Response, jsonify, request

from webhook_receiver.store import intake
from webhook_receiver.worker import liveness


def healthz() -> tuple[Response, int]:
    try:
        intake.probe()
        database = "ok"
    except intake.Unavailable:
        database = "down"
    workers = liveness.workers()
    strict = request.args.get("strict", "0").lower() not in ("0", "false", "no", "off")
    body = jsonify(database=database, redis="down" if workers is None else "ok", workers=workers or 0)
    return body, 200 if database == "ok" and (workers or not strict) else 503
