"""`receiver erase`, which shows all that is stored about a person, asks, and erases it."""

from collections import Counter

import click

from webhook_receiver.cli import common
from webhook_receiver.cli.common import one_line, say
from webhook_receiver.context import settings
from webhook_receiver.lib.text import plural
from webhook_receiver.provider import providers
from webhook_receiver.recovery import erasure
from webhook_receiver.store import events, naming, resources
from webhook_receiver.store.database import checkpoint

MAX_SHOWN = 200  # resources that are listed before the question
MAX_SOURCES = 20  # other sources that are named in a message


@click.command()
@click.argument("provider", type=common.PROVIDER)
@click.argument("type", required=False)
@click.argument("id", required=False)
@click.option("--containing", "text", help="In place of TYPE and ID: whatever holds this text, in any letter case.")
@common.source_option
@common.yes_option
@common.with_app
def erase(provider: str, type: str | None, id: str | None, text: str | None, name: str, yes: bool) -> None:
    """Erase a resource, such as a person, with the events and refusals that name it.

    What belongs to it or is reached through it goes too.
    It shows what it found, and asks first. A resend is still a duplicate afterwards.
    """
    types = providers()[provider].resource_types
    if text is not None and (type or not text.strip()):
        raise click.UsageError("--containing takes some text, and goes in place of TYPE and ID.")
    if text is None and (not id or (types and type not in types)):
        raise click.UsageError(f"Give a type and an id, or --containing. The types are: {', '.join(types) or 'any'}")
    name = common.source_name(name)
    known = sorted(source for its_provider, source in events.known_sources() if its_provider == provider)
    others = _listed([other for other in known if other != name])
    if name not in known:
        raise click.ClickException(f"There is no source {provider}/{name}. Name one with --source: {others}")
    source = naming.source_of(provider, name)

    def find() -> erasure.Findings:
        if text:
            return erasure.find_text(source, text.strip())
        return erasure.find(source, type or "", id or "")

    found = find()
    anything = _show(found, text or f"{type} {id}")
    if anything:
        if not yes:
            click.confirm("Erase all this? It cannot be undone.", abort=True)
            found = find()  # More may have come while the question waited.
        erasure.erase(found, type)
        say("Erased.")
    checkpoint()  # SQLite's log still holds what was erased, by this run or by one that broke off here.

    if found.unreadable:
        ids = " ".join(map(str, found.unreadable))
        command = f"{settings().command} refusals"
        say(f"These refusals hold the same text, but cannot be read as events, so they stay: {ids}.")
        say(f"Look at each with `{command} show`, and remove it with `{command} dismiss`.")
    if others:
        say(f"Only {provider}/{name} was searched. Repeat this with --source for: {others}.")
    too = " too" if anything else ""
    say(f"Your handlers' own tables, and your backups, are yours to erase{too}.")


def _listed(sources: list[str]) -> str:
    """Name the first few sources, and count the rest."""
    listed = ", ".join(sources[:MAX_SOURCES])
    if len(sources) > MAX_SOURCES:
        listed += f" and {len(sources) - MAX_SOURCES:,} more"
    return listed


def _show(found: erasure.Findings, sought: str) -> bool:
    """Print what would be erased, and return whether there is anything."""
    stored = [f"{name.type} {name.id}" for name in resources.with_data(found.names)]
    if not (stored or found.events or found.jobs or found.refusals):
        say(f"Nothing is stored about {one_line(sought)}.")
        return False
    say(f"Found at {found.source}:")
    stored.sort(key=lambda line: (line != sought, line))  # The resource that was asked for comes first.
    for line in stored[:MAX_SHOWN]:
        say(f"  {one_line(line)}")
    if len(stored) > MAX_SHOWN:
        say(f"  and {plural(len(stored) - MAX_SHOWN, 'more resource')}")
    if found.events:
        _show_rows(found.events, "event")
    if found.jobs:
        _show_rows(found.jobs, "job")
    for refusal in found.refusals:
        _show_refusal(refusal)
    return True


def _show_rows(found: list[tuple[int, str]], noun: str) -> None:
    ids = [id for id, _ in found]
    states = Counter(state for _, state in found)
    by_state = ", ".join(f"{count} {state}" for state, count in states.items())
    say(f"  {plural(len(ids), noun)} ({by_state}): {one_line(ids)}")
    if states["pending"] or states["failed"]:
        say("    Those that are pending or failed will never run.")


def _show_refusal(refusal: erasure.Refused) -> None:
    if not refusal.others:
        say(f"  refusal {refusal.id}")
        return
    say(f"  refusal {refusal.id}, except its {plural(len(refusal.others), 'other event')}")
    if not refusal.signed:
        say("    No secret verifies it yet, and none can afterwards. If it is real, fix that and retry it first.")
