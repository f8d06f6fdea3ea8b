import secrets
from collections.abc import Iterator
from functools import partial

import click

from webhook_receiver import Json, commands
from webhook_receiver.commands import Account, Step, Webhooks, carry_out, objects, say
from webhook_receiver.lib import times
from webhook_receiver.lib.strict_json import dig, dig_text

from . import CATEGORIES, provider

group = click.Group("chariot", help="Register webhooks with Chariot, and catch up on missed events.")
PATH, USUAL = ("v1", "event_subscriptions"), CATEGORIES[:4]
webhooks = Webhooks(
    PATH,
    read=lambda account: [item for page in _pages(account, *PATH) for item in page],
    row=lambda item: {field: item.get(field) for field in ("id", "category", "status", "url")},
    removed_by=("PATCH", {"status": "deleted"}),
    event_field="category",
)
webhooks.add_commands(group, partial(Account, provider))


@group.command()
@click.argument("url")
@commands.events_option("those that URL has, or else the four for grants; * for all")
@click.option("--rotate", is_flag=True, help="Make each again with today's secret, then remove the old one.")
@commands.source_option
@commands.dry_run_option
@commands.with_app
def subscribe(url: str, events: tuple[str, ...], rotate: bool, name: str, dry_run: bool) -> None:
    """Have Chariot post to URL: one subscription for each category that has none.

    One that was disabled, as after five days of failures, is switched on again. --rotate leaves alone one that
    was switched off by hand.
    """
    account = Account(provider, name, dry_run)
    url, prefix, rotating = account.hook_url(url), account.source.prefix, len(account.source.secrets) > 1
    if rotate and not rotating:
        raise click.UsageError(f"First set {prefix}SECRET to the new secret and {prefix}SECRET_PREVIOUS to the old.")
    listed = [item for item in webhooks.at(account, url) if dig_text(item, "category")]
    live = [item for item in listed if item.get("status") != "deleted"]
    # In a rotation, they may all have been deleted at Chariot already.
    had = [item["category"] for item in live or (listed if rotating else [])]
    named = [each for event in events for each in (CATEGORIES if event == "*" else [event])]
    wanted = dict.fromkeys(named or (had if rotate or not set(had) <= set(USUAL) else USUAL))
    secret, steps = account.secret or secrets.token_hex(24), []
    for category in wanted:
        if category not in CATEGORIES:
            say(f"Note: {commands.one_line(category)} is not among Chariot's usual categories.", err=True)
        own = [item for item in live if item["category"] == category]
        if rotate and own and all(item.get("status") == "disabled" for item in own):
            steps.append(Step(f"Left switched off, with the old secret: {category}. To use it, unsubscribe it first."))
        elif rotate or not own:  # the new one first, so that there is no gap
            body = {"url": url, "category": category, "signing_secret": secret}
            steps += [Step(f"Add: {category} to {url}", "POST", PATH, body), *map(webhooks.removal, own)]
        elif all(item.get("status") != "active" for item in own):
            steps.append(Step(f"Switch on again: {category}", "PATCH", webhooks.path_of(own[-1]), {"status": "active"}))
        else:
            steps.append(Step(f"Already subscribed, with the secret it was made with: {category}"))
    if account.secret or not live:
        account.print_secret(secret)  # first, so that it is not lost if a later call fails
    else:  # Chariot never shows a secret again, and a new one would not verify the old subscriptions
        advice = f"Set {prefix}SECRET to the secret that this URL's subscriptions were made with."
        if any(step.method == "POST" for step in steps):
            raise click.ClickException(advice)
        steps.append(Step(advice))
    if rotating and live and not rotate:
        steps.append(Step(f"To move the existing ones from {prefix}SECRET_PREVIOUS to the new secret, give --rotate."))
    carry_out(account, steps)


@group.command()
@commands.source_option
@commands.with_app
def backfill(name: str) -> None:
    """Store the events in Chariot's 30-day list that are not stored here, oldest first.

    After an outage, subscribe first. Every page is read, because the list's order is not promised.
    """
    account = Account(provider, name)
    pages = _pages(account, "v1", "events")
    account.backfill([(event, times.parse(event.get("created_at"))) for event in page] for page in pages)


def _pages(account: Account, *path: str) -> Iterator[list[Json]]:
    query, seen = {"limit": "100"}, set()
    while True:
        reply = account.get(*path, **query)
        yield objects(dig(reply, "results") or [] if isinstance(reply, dict) else None)
        if not (token := dig_text(reply, "nextPageToken") or dig_text(reply, "next_page_token")):
            return
        if token in seen:
            raise click.ClickException("Chariot gave the same page token twice, so the list may be incomplete.")
        seen.add(token)
        query["cursor"] = token
