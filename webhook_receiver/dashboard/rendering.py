"""Renders the pages: templates, their filters, downloads and error pages."""

import json
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from flask import Flask, Response, current_app, render_template
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import HTTPException, ServiceUnavailable

from webhook_receiver.context import settings
from webhook_receiver.dashboard.attempts import from_handlers_frame
from webhook_receiver.lib import times
from webhook_receiver.lib.text import clip, plural, printable
from webhook_receiver.provider import providers
from webhook_receiver.store.database import describe
from webhook_receiver.store.intake import Unavailable

MENU = "receiver_pages"  # The key in `app.extensions` of the menu, which maps each title to its endpoint.
MAX_SHOWN = 100_000  # The most characters of one body that a page shows.
ERRORS = (HTTPException, sa.exc.SQLAlchemyError, Unavailable)  # What `error_page` handles.


def page(template: str, **values: Any) -> Response:
    """Render a template that extends dashboard/base.html."""
    menu = current_app.extensions[MENU]
    html = render_template(template, pages=menu, providers=providers(), command=settings().command, **values)
    return Response(html.encode("utf-8", "backslashreplace"))


def download(content: bytes, filename: str, mimetype: str = "application/octet-stream") -> Response:
    """Send bytes as an attachment, so that a browser never renders what a sender wrote."""
    return Response(content, mimetype=mimetype, headers={"Content-Disposition": f"attachment; filename={filename}"})


def init_app(app: Flask) -> None:
    """Add the menu and the templates' filters to the app that serves the pages."""
    app.extensions[MENU] = {
        "Overview": "dashboard.overview.show",
        "Events": "dashboard.events.index",
        "Refusals": "dashboard.refusals.index",
    }
    app.jinja_env.filters.update(
        text=_one_line,
        lines=_lines,
        pretty=_pretty,
        from_handlers_frame=from_handlers_frame,
        number="{:,}".format,
        plural=plural,
        age=_age,
        span=times.span,
        iso=times.iso,
        time=times.parse,
    )


def error_page(error: Exception) -> ResponseReturnValue:
    """Show an HTTP error in the dashboard's own frame. A fault of the database becomes a 503."""
    if not isinstance(error, HTTPException):
        error = ServiceUnavailable(f"The database cannot be used, so webhooks are answered 503. {describe(error)}")
    response = page("dashboard/error.html", error=error)
    for name, value in error.get_headers():
        if name != "Content-Type":
            response.headers.add(name, value)
    return response, error.code or 500


def _one_line(value: object, length: int = 120) -> str:
    """Cut text from outside to a length, and spell out its control characters."""
    if value is None:
        return ""
    return printable(clip(str(value), length))


def _lines(text: str) -> str:
    """Do as `_one_line` does for a long text, but keep its line breaks and tabs."""
    return printable(clip(text, MAX_SHOWN).replace("\r\n", "\n"), keep="\n\t")


def _pretty(value: object) -> str:
    """Return indented JSON. It stops at what a page shows, because indenting a deep body can multiply its size."""
    text = ""
    for piece in json.JSONEncoder(indent=2, ensure_ascii=False, default=str).iterencode(value):
        text += piece
        if len(text) > MAX_SHOWN:
            break
    return text


def _age(moment: datetime) -> str:
    return times.span(abs((times.now() - moment).total_seconds()))
