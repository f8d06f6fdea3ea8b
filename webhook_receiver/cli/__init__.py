"""The commands under `flask receiver`."""

from collections.abc import Iterable
from types import ModuleType

import click

from webhook_receiver.cli import check, erase, events, refusals, resources, send, worker
from webhook_receiver.lib.modules import optional


def commands(providers: Iterable[ModuleType]) -> list[click.Command]:
    """With the `group` of each provider that has a commands.py."""
    own = [found.group for module in providers if (found := optional(f"{module.__name__}.commands"))]
    groups = [events.group, resources.group, refusals.group, refusals.old_name]
    return [worker.worker, check.check, send.send, erase.erase, *groups, *own]
