"""The `receiver` command. The same commands are on `flask`."""

import os
from importlib import import_module
from importlib.util import find_spec

import click
from flask.cli import ScriptInfo, routes_command, shell_command

from app.providers import PROVIDERS
from webhook_receiver.cli import check, erase, events, rejections, resources, send, worker
from webhook_receiver.lib.modules import optional
from webhook_receiver.standalone import db, up

COMMANDS: list[click.Command] = [
    up.up,
    worker.worker,
    check.check,
    send.send,
    erase.erase,
    events.group,
    resources.group,
    rejections.group,
    *(module.group for provider in PROVIDERS if (module := optional(f"app.providers.{provider}.commands"))),
]


@click.group(commands=[*COMMANDS, db.group, routes_command, shell_command])
@click.option("--demo", is_flag=True, help="Use the demo: sandbox providers, and data of its own.")
@click.pass_context
def main(context: click.Context, demo: bool) -> None:
    """Receive, verify, store, fetch and handle webhooks.

    To see it work: receiver --demo up
    """
    from app import create_app  # the factory imports this module

    if demo:
        os.environ["RECEIVER_DEMO"] = "1"  # the processes that we start inherit it
    context.obj = ScriptInfo(create_app=create_app, set_debug_flag=False)
