"""The `db` commands. They are Flask-Migrate's, but a new migration follows every branch, and so joins them.

A fork's migrations and ours form two branches once it pulls a later release.
"""

import copy
from typing import Any

import click
from flask.cli import with_appcontext
from flask_migrate.cli import db as flask_migrates_group

from webhook_receiver.store import versions


def _following_every_branch(command: click.Command) -> click.Command:
    """Return a copy of a command that writes a migration, in which `--head` defaults to all the heads."""

    @with_appcontext
    def run(head: str | tuple[str, ...], **options: Any) -> None:
        heads = versions.scripts().get_heads()
        if head == "head" and len(heads) > 1:
            head = tuple(heads)
        click.get_current_context().invoke(command, head=head, **options)

    ours = copy.copy(command)
    ours.callback = run
    return ours


def _make_group() -> click.Group:
    group: click.Group = copy.copy(flask_migrates_group)
    group.commands = dict(group.commands)
    for name in ("migrate", "revision"):
        group.commands[name] = _following_every_branch(group.commands[name])
    return group


group = _make_group()
