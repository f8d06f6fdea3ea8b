"""The `receiver` command."""

import os
from collections.abc import Callable, Iterable
from types import ModuleType

import click
from flask import Flask
from flask.cli import ScriptInfo, routes_command, shell_command

from webhook_receiver import cli
from webhook_receiver.context import KEY
from webhook_receiver.standalone import db, up


def command(create_app: Callable[[], Flask], providers: Iterable[ModuleType]) -> click.Group:
    """Return the `receiver` command, with the commands of these providers.

    `receiver up` also needs the app's package to have a __main__.py that runs this, and a gunicorn_settings.py.
    """

    @click.group(commands=[up.up, *cli.commands(providers), db.group, routes_command, shell_command])
    @click.option("--demo", is_flag=True, help="Use the demo: stand-in providers, and data of its own.")
    @click.pass_context
    def receiver(context: click.Context, demo: bool) -> None:
        """Receive, verify, store, fetch and handle webhooks.

        To see it work: receiver --demo up
        """
        if demo:
            os.environ["RECEIVER_DEMO"] = "1"  # The processes that `up` starts inherit it.
        context.obj = ScriptInfo(create_app=create_app, set_debug_flag=False)

    return receiver


def add_commands(app: Flask) -> None:
    """Put the same commands directly under `flask`. Call it after Migrate(app), whose `db` commands it replaces."""
    for each in (up.up, db.group, *cli.commands(app.extensions[KEY].modules.values())):
        app.cli.add_command(each)
