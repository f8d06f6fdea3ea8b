from collections import Counter
from functools import partial

import click

from webhook_receiver.cli import common
from webhook_receiver.cli.common import one_line, say
from webhook_receiver.lib.text import plural
from webhook_receiver.provider import providers
from webhook_receiver.recovery import erasure
from webhook_receiver.store import events, naming, resources
from webhook_receiver.store.database import checkpoint

MAX_SHOWN = 200


@click.command()
@click.argument("provider", type=common.PROVIDER)
@click.argument("type", required=False)
@click.argument("id", required=False)
@click.option("--containing", "text", help="In place of TYPE and ID: whatever holds this text, in any letter case.")
@common.source_option
@common.yes_option
@common.with_app
def erase(provider: str, type: str | None, id: str | None, text: str | None, name: str, yes: bool) -> None:
    """Erase a resource, such as a person, with what belongs to it and the events and refusals that name it.

    It shows what it found, and asks first. A resend is still a duplicate afterwards.
    """
    name, types = common.source_name(name), providers()[provider].resource_types
    if text is not None and (type or not text.strip()):
        raise click.UsageError("--containing takes some text, and goes in place of TYPE and ID.")
    if text is None and (not id or (types and type not in types)):
        raise click.UsageError(f"Give a type and an id, or --containing. The types are: {', '.join(types) or 'any'}")
    others = sorted(other for of, other in events.known_sources() if of == provider and other != name)
    if (provider, name) not in events.known_sources():
        raise click.ClickException(f"There is no source {provider}/{name}. Name one with --source: {', '.join(others)}")
    source = naming.source_of(provider, name)
    find = (
        partial(erasure.find_text, source, text.strip())
        if text
        else partial(erasure.find, source, type or "", id or "")
    )
    if anything := _show(found := find(), text or f"{type} {id}"):
        if not yes:
            click.confirm("Erase all this? It cannot be undone.", abort=True)
            found = find()  # more may have come while we asked
        erasure.erase(found, type)
        say("Erased.")
    checkpoint()  # SQLite's log holds what was erased, now or by a run that broke off here
    if found.unreadable:
        ids = " ".join(map(str, found.unreadable))
        say(f"These refusals hold the same text, but cannot be read as events, so they stay: {ids}.")
        say("Look at each with `receiver refusals show`, and remove it with `receiver refusals dismiss`.")
    if others:
        say(f"Only {provider}/{name} was searched. Repeat this with --source for: {', '.join(others)}.")
    say(f"Your handlers' own tables, and your backups, are yours to erase{' too' if anything else ''}.")


def _show(found: erasure.Findings, sought: str) -> bool:
    stored = sorted(f"{name.type} {name.id}" for name in resources.with_data(found.names))
    if not (stored or found.events or found.refusals):
        say(f"Nothing is stored about {one_line(sought)}.")
        return False
    say(f"Found at {found.source}:")
    for line in sorted(stored, key=lambda line: line != sought)[:MAX_SHOWN]:
        say(f"  {one_line(line)}")
    if stored[MAX_SHOWN:]:
        say(f"  and {plural(len(stored) - MAX_SHOWN, 'more resource')}")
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
