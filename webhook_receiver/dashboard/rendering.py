"""Templates, their filters, and error pages."""

import json
from typing import Any

import sqlalchemy as sa
from flask import Flask, Response, current_app, render_template
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import HTTPException, ServiceUnavailable

from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.lib.text import clip, printable
from webhook_receiver.provider import providers
from webhook_receiver.store.database import describe
from webhook_receiver.store.intake import Unavailable

MENU = "receiver_pages"
MAX_SHOWN = 100_000  # characters of one body
ERRORS = (HTTPException, sa.exc.SQLAlchemyError, Unavailable)


def page(template: str, **values: Any) -> Response:
    shared = {"pages": current_app.extensions[MENU], "providers": providers(), "command": settings().command}
    html = render_template(template, **shared, **values)
    return Response(html.encode("utf-8", "backslashreplace"))


def download(content: bytes, filename: str, mimetype: str = "application/octet-stream") -> Response:
    """Always an attachment, so that a browser never renders what a sender wrote."""
    return Response(content, mimetype=mimetype, headers={"Content-Disposition": f"attachment; filename={filename}"})


def init_app(app: Flask) -> None:
    app.extensions[MENU] = {
        "Overview": "dashboard.overview.show",
        "Events": "dashboard.events.index",
        "Refusals": "dashboard.refusals.index",
    }
    app.jinja_env.filters.update(
        text=lambda value, length=120: "" if value is None else printable(clip(str(value), length)),
        lines=lambda value: printable(clip(value, MAX_SHOWN).replace("\r\n", "\n"), keep="\n\t"),
        pretty=_pretty,
        number=lambda value: f"{value:,}",
        age=lambda moment: times.span(abs((times.now() - moment).total_seconds())),
        span=times.span,
        iso=times.iso,
        time=times.parse,
    )


def error_page(error: Exception) -> ResponseReturnValue:
    if not isinstance(error, HTTPException):
        error = ServiceUnavailable(f"The database cannot be used, so webhooks are answered 503. {describe(error)}")
    response = page("dashboard/error.html", error=error)
    response.headers.extend((name, value) for name, value in error.get_headers() if name != "Content-Type")
    return response, error.code or 500


def _pretty(value: object) -> str:
    """Indented JSON. It stops early, because indenting a deep body can multiply its size."""
    text = ""
    for piece in json.JSONEncoder(indent=2, ensure_ascii=False, default=str).iterencode(value):
        if len(text := text + piece) > MAX_SHOWN:
            break
    return text
