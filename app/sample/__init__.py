"""The sample app: a nonprofit's back office. Replace it with your own; nothing else depends on it."""

from flask import Flask

from app.sample import handlers  # noqa: F401  (importing them registers them)
from webhook_receiver.lib.modules import optional


def init_app(app: Flask) -> None:
    """The factory calls this, for any module in HANDLERS that has it."""
    if dashboard := optional("webhook_receiver.dashboard"):
        from app.sample import page

        dashboard.add_page(app, page.bp, "Back office", "sample.back_office")
