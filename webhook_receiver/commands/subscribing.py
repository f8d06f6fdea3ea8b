"""Subscriptions, the same way for every provider: read what is there, print the difference, and make only that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import click

from webhook_receiver.cli import common
from webhook_receiver.commands.account import Account, events_option
from webhook_receiver.lib.text import plural
from webhook_receiver.values import Json


class Step(NamedTuple):
    says: str
    method: str = ""  # none, for a line that only informs
    path: Sequence[str] = ()
    body: Json | None = None


@dataclass
class Webhooks:
    """One provider's API for them."""

    path: Sequence[str]
    read: Callable[[Account], list[Json]]
    row: Callable[[Json], Json]  # what to show of one, with its "id" and "url"
    removed_by: tuple[str, Json | None] = ("DELETE", None)
    event_field: str = ""  # where each subscription is for one event, the field that names it

    def at(self, account: Account, url: str) -> list[Json]:
        """The subscriptions of this URL. A dry run may be unable to ask, and then takes it that there are none."""
        if url.startswith("http:"):
            common.say("Warning: with plain http, events travel unencrypted. Use https.", err=True)
        return [hook for hook in self.read(account) if self.row(hook)["url"] == url] if account.can_call else []

    def path_of(self, hook: Json) -> Sequence[str]:
        return *self.path, str(hook.get("id"))

    def removal(self, hook: Json) -> Step:
        shown = ", ".join(f"{name} {common.one_line(value)}" for name, value in self.row(hook).items())
        return Step(f"Remove: {shown}", self.removed_by[0], self.path_of(hook), self.removed_by[1])

    def add_commands(self, group: click.Group, account: Callable[..., Account], *options: Any) -> None:
        """`account` is given the source's name, and the value of each of `options`."""

        def subscriptions(**whose: Any) -> None:
            """List the account's subscriptions."""
            common.print_table(map(self.row, self.read(account(**whose))), "There are no subscriptions.")

        @click.argument("url")
        @common.yes_option
        def unsubscribe(url: str, yes: bool, events: Sequence[str] = (), **whose: Any) -> None:
            """Remove URL's subscriptions, and no others. It shows them and asks first."""
            url = (ours := account(**whose)).hook_url(url)
            found = [hook for hook in self.read(ours) if self.row(hook)["url"] == url]
            found = [hook for hook in found if not events or hook.get(self.event_field) in events]
            steps = [self.removal(hook) for hook in found if hook.get("status") != "deleted"]
            question = f"Remove {plural(len(steps), 'subscription')}?" if steps and not yes else ""
            carry_out(
                ours, steps or [Step(f"Nothing is subscribed to {url}{' for that event' * bool(events)}.")], question
            )

        if self.event_field:
            events_option("all")(unsubscribe)
        commands: list[Callable[..., None]] = [subscriptions, unsubscribe]
        for command in commands:
            decorators: list[Any] = [common.with_app, common.source_option, *options]
            for decorate in decorators:
                command = decorate(command)
            group.command()(command)


def carry_out(account: Account, steps: Sequence[Step], question: str = "") -> Any:
    """Print them all, then make the calls. Returns the last reply."""
    for step in steps:
        common.say(common.one_line(step.says, 1000))
    if question:
        click.confirm(question, abort=True)
    if not (calls := [step for step in steps if step.method]):
        return None
    # A dry run that could not read what is there prints its requests instead.
    replies = [] if account.dry_run and account.can_call else [account.change(*step[1:]) for step in calls]
    common.say("Nothing was changed: this is a dry run." if account.dry_run else "Done.")
    return replies[-1] if replies else None


def differences(before: Sequence[str], after: Sequence[str]) -> list[str]:
    changes = ("adds", [each for each in after if each not in before]), ("drops", [e for e in before if e not in after])
    return [f"{verb} {', '.join(events)}" for verb, events in changes if events]
