"""The sample app: a nonprofit's back office. Replace it with your own; nothing else depends on it."""

from flask import Flask

from app.sample import handlers, page  # noqa: F401  (importing the handlers registers them)
from webhook_receiver import dashboard


def init_app(app: Flask) -> None:
    """The factory calls this, for any module in HANDLERS that has it."""
    dashboard.add_page(app, page.bp, "Back office", "sample.back_office")
