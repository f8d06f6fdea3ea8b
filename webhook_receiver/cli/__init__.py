"""The receiver's commands: `receiver ...` in a standalone app, and `flask receiver ...` in a host."""

from collections.abc import Iterable
from types import ModuleType

import click

from webhook_receiver.cli import check, erase, events, follow_ups, refusals, resources, send, worker
from webhook_receiver.lib.modules import optional


def commands(providers: Iterable[ModuleType]) -> list[click.Command]:
    """Return the receiver's own commands, and the `group` of each provider that has a commands.py."""
    found: list[click.Command] = [worker.worker, check.check, send.send, erase.erase, follow_ups.follow_ups]
    found += [events.group, resources.group, refusals.group, refusals.old_name]
    for provider in providers:
        module = optional(f"{provider.__name__}.commands")
        if module:
            found.append(module.group)
    return found
