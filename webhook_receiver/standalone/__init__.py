"""For an app that is nothing but a receiver: its database, its `receiver` command, and gunicorn's hooks.

This needs Flask-Migrate, and `receiver up` needs gunicorn.
"""

from webhook_receiver.config import instance_path
from webhook_receiver.lib.env import load_dotenv
from webhook_receiver.standalone.cli import add_commands, command
from webhook_receiver.standalone.database import database_config
from webhook_receiver.standalone.gunicorn_hooks import on_exit, post_fork, post_worker_init, when_ready
from webhook_receiver.standalone.migrations import run_migrations

__all__ = [  # noqa: RUF022
    "add_commands", "command", "database_config", "instance_path", "load_dotenv", "run_migrations",
    "on_exit", "post_fork", "post_worker_init", "when_ready",
]  # fmt: skip
