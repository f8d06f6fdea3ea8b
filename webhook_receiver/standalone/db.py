"""Flask-Migrate's `db` commands. A new migration follows every branch, a fork's and ours, and so joins them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from flask.cli import with_appcontext
from flask_migrate.cli import db as group

from webhook_receiver.store import versions

__all__ = ["group"]


def _after_every_branch(usual: Callable[..., None], head: str, **options: Any) -> None:
    heads = versions.scripts().get_heads()
    usual(head=tuple(heads) if head == "head" and len(heads) > 1 else head, **options)


for command in (group.commands["migrate"], group.commands["revision"]):
    command.callback = with_appcontext(partial(_after_every_branch, command.callback))
