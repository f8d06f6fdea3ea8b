"""For an app that is nothing but a receiver: its database, its `receiver` command, and gunicorn's hooks.

This needs Flask-Migrate, and `receiver up` needs gunicorn.
"""

from webhook_receiver.config import instance_path
from webhook_receiver.lib.env import load_dotenv
from webhook_receiver.standalone.cli import add_commands, command
from webhook_receiver.standalone.database import database_config
from webhook_receiver.standalone.migrations import run_migrations
from webhook_receiver.store.capacity import start_up_warnings

__all__ = [
    "add_commands", "command", "database_config", "instance_path",
    "load_dotenv", "run_migrations", "start_up_warnings"
]  # fmt: skip
