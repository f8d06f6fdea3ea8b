from collections import Counter

import click

from webhook_receiver.cli import common
from webhook_receiver.cli.common import one_line, say
from webhook_receiver.context import current
from webhook_receiver.lib.text import plural
from webhook_receiver.recovery import erasure
from webhook_receiver.store import events, naming, resources


@click.command()
@click.argument("provider", type=common.PROVIDER)
@click.argument("type")
@click.argument("id")
@common.source_option
@common.yes_option
@common.with_app
def erase(provider: str, type: str, id: str, name: str, yes: bool) -> None:
    """Erase a resource, such as a person, with what belongs to it and the events and refusals that name it.

    It shows what it found, and asks first. Duplicate keys stay, so a resend is still a duplicate.
    """
    name, types = common.source_name(name), current().providers[provider].resource_types
    if not id or (types and type not in types):
        raise click.UsageError(
            f"Give a type and an id. {current().providers[provider].title}'s types are: {', '.join(types)}"
        )
    others = sorted(other for of, other in events.known_sources() if of == provider and other != name)
    if (provider, name) not in events.known_sources():
        raise click.ClickException(f"There is no source {provider}/{name}. Name one with --source: {', '.join(others)}")
    found = erasure.find(naming.source_of(provider, name), type, id)
    if anything := _show(found):
        if not yes:
            click.confirm("Erase all this? It cannot be undone.", abort=True)
        found = erasure.find(found.source, type, id) if not yes else found  # more may have come while we asked
        erasure.erase(found)
        say("Erased.")
    if found.unreadable:
        ids = " ".join(map(str, found.unreadable))
        say(f"These refusals hold the same text, but cannot be read as events, so they stay: {ids}.")
        say("Look at each with `receiver rejections show`, and remove it with `receiver rejections dismiss`.")
    if others:
        say(f"Only {provider}/{name} was searched. Repeat this with --source for: {', '.join(others)}.")
    say(f"Your handlers' own tables, and your backups, are yours to erase{' too' if anything else ''}.")


def _show(found: erasure.Findings) -> bool:
    stored = [name for name in found.names if (row := resources.look_up(name).get(name.key)) and row.data is not None]
    if not (stored or found.events or found.refusals):
        say(f"Nothing is stored about {one_line(found.target.type)} {one_line(found.target.id)}.")
        return False
    say(f"Found at {found.source}:")
    for name in sorted(stored, key=lambda name: (name != found.target, name.type, name.id)):
        say(f"  {one_line(name.type)} {one_line(name.id)}")
    if found.events:
        states = ", ".join(f"{n} {state}" for state, n in Counter(state for _, state in found.events).items())
        say(f"  {plural(len(found.events), 'event')} ({states}): {one_line([id for id, _ in found.events])}")
        if any(state in ("pending", "failed") for _, state in found.events):
            say("    Those that are pending or failed will never be handled.")
    for refusal in found.refusals:
        rest = f", except its {plural(len(refusal.others), 'other event')}" if refusal.others else ""
        say(f"  refusal {refusal.id}{rest}")
        if refusal.others and not refusal.signed:
            say("    No secret verifies it yet, and none can afterwards. If it is real, fix that and retry it first.")
    return True
