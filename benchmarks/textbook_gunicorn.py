"""The product's gunicorn settings, less its warnings at start-up."""

import gc

from app.gunicorn_settings import *  # noqa: F403


def when_ready(server):
    gc.freeze()


def on_exit(server):
    """It has no receiver to checkpoint for."""
