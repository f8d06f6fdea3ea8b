"""Subscriptions, the same way for every provider: read what is there, print the difference, and make only that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import click

from webhook_receiver.cli import common
from webhook_receiver.commands.account import Account, events_option
from webhook_receiver.lib.text import plural
from webhook_receiver.values import Json


class Step(NamedTuple):
    """One line of a plan, and the API call that carries it out. A step with no method only informs."""

    says: str
    method: str = ""
    path: Sequence[str] = ()
    body: Json | None = None


@dataclass
class Webhooks:
    """How one provider's API lists and removes subscriptions."""

    path: Sequence[str]
    """The path of the list, under the API's URL. A subscription's own path adds its id."""
    read: Callable[[Account], list[Json]]
    """Returns all of an account's subscriptions."""
    row: Callable[[Json], Json]
    """Returns what to show of a subscription, which must include its "id" and "url"."""
    removed_by: tuple[str, Json | None] = ("DELETE", None)
    """The method and the body of the call that removes a subscription."""
    event_field: str = ""
    """The field that names a subscription's event, if each subscription is for one event."""

    def at(self, account: Account, url: str) -> list[Json]:
        """Return this URL's subscriptions, and warn if it is plain http. A dry run that cannot ask finds none."""
        if url.startswith("http:"):
            common.say("Warning: with plain http, events travel unencrypted. Use https.", err=True)
        if not account.can_call:
            return []
        return self._read_for(account, url)

    def path_of(self, hook: Json) -> Sequence[str]:
        """Return a subscription's own path."""
        return *self.path, str(hook.get("id"))

    def removal(self, hook: Json) -> Step:
        """Return the step that removes a subscription."""
        shown = ", ".join(f"{name} {common.one_line(value)}" for name, value in self.row(hook).items())
        method, body = self.removed_by
        return Step(f"Remove: {shown}", method, self.path_of(hook), body)

    def add_commands(self, group: click.Group, account: Callable[..., Account], *options: Any) -> None:
        """Add the `subscriptions` and `unsubscribe` commands to a group.

        `account` makes their Account. It is given the source's `name`, and the value of each of `options`.
        """

        def subscriptions(**account_options: Any) -> None:
            """List the account's subscriptions."""
            hooks = self.read(account(**account_options))
            common.print_table(map(self.row, hooks), "There are no subscriptions.")

        @click.argument("url")
        @common.yes_option
        def unsubscribe(url: str, yes: bool, events: Sequence[str] = (), **account_options: Any) -> None:
            """Remove URL's subscriptions, and no others. It shows them and asks first."""
            self._unsubscribe(account(**account_options), url, events, ask=not yes)

        if self.event_field:
            events_option("all; * is a wildcard")(unsubscribe)
        commands: list[Callable[..., None]] = [subscriptions, unsubscribe]
        decorators: list[Any] = [common.with_app, common.source_option, *options]
        for command in commands:
            for decorate in decorators:
                command = decorate(command)
            group.command()(command)

    def _read_for(self, account: Account, url: str) -> list[Json]:
        return [hook for hook in self.read(account) if self.row(hook)["url"] == url]

    def _unsubscribe(self, account: Account, url: str, events: Sequence[str], ask: bool) -> None:
        url = account.hook_url(url)
        hooks = [hook for hook in self._read_for(account, url) if hook.get("status") != "deleted"]
        if events:
            hooks = [hook for hook in hooks if self._is_for(hook, events)]
        if hooks:
            question = f"Remove {plural(len(hooks), 'subscription')}?" if ask else ""
            carry_out(account, [self.removal(hook) for hook in hooks], question)
        elif events:
            carry_out(account, [Step(f"Nothing is subscribed to {url} for that event.")])
        else:
            carry_out(account, [Step(f"Nothing is subscribed to {url}.")])

    def _is_for(self, hook: Json, patterns: Sequence[str]) -> bool:
        event = str(hook.get(self.event_field))
        return any(fnmatchcase(event, pattern) for pattern in patterns)


def carry_out(account: Account, steps: Sequence[Step], question: str = "") -> Any:
    """Print the steps, ask the question if there is one, and then make the calls. Return the last reply."""
    for step in steps:
        common.say(common.one_line(step.says, 1000))
    if question:
        click.confirm(question, abort=True)
    calls = [step for step in steps if step.method]
    if not calls:
        return None
    reply = None
    # A dry run that read what is there has now printed the difference. One that could not prints its requests too.
    if not (account.dry_run and account.can_call):
        for step in calls:
            reply = account.change(step.method, step.path, step.body)
    common.say("Nothing was changed: this is a dry run." if account.dry_run else "Done.")
    return reply


def differences(before: Sequence[str], after: Sequence[str]) -> list[str]:
    """Describe a change to a list of events, as in ["adds a, b", "drops c"]. With no change, the list is empty."""
    added = [event for event in after if event not in before]
    dropped = [event for event in before if event not in after]
    changes = []
    if added:
        changes.append(f"adds {', '.join(added)}")
    if dropped:
        changes.append(f"drops {', '.join(dropped)}")
    return changes
