"""/healthz: 200 while events can be stored. Without Redis or workers they still can, and only wait."""

from flask import Blueprint, Response, jsonify

from app import queue
from app.store import intake

bp = Blueprint("health", __name__)


@bp.get("/healthz")
def healthz() -> tuple[Response, int]:
    try:
        intake.probe()
        database = "ok"
    except intake.Unavailable:
        database = "down"
    workers = queue.live_workers()
    body = jsonify(database=database, redis="down" if workers is None else "ok", workers=workers or 0)
    return body, 200 if database == "ok" else 503
