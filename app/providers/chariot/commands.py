"""`receiver chariot ...`: make, list and remove subscriptions, and store the events that were missed."""

import secrets
from collections.abc import Iterator
from functools import partial

import click

from webhook_receiver import Json, commands
from webhook_receiver.commands import Account, Found, Step, Webhooks, carry_out, objects, say
from webhook_receiver.lib import times
from webhook_receiver.lib.strict_json import dig_text

from . import CATEGORIES, provider

group = click.Group("chariot", help="Register webhooks with Chariot, and catch up on missed events.")
PATH = ("v1", "event_subscriptions")
USUAL = ("grant.created", "grant.updated", "unintegrated_grant.created", "unintegrated_grant.updated")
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
    url = account.hook_url(url)
    prefix = account.source.prefix
    if rotate and not _has_two_secrets(account):
        raise click.UsageError(f"First set {prefix}SECRET to the new secret and {prefix}SECRET_PREVIOUS to the old.")
    listed = [item for item in webhooks.at(account, url) if dig_text(item, "category")]
    live = [item for item in listed if item.get("status") != "deleted"]
    if rotate and account.can_call and not live:
        raise click.ClickException(
            f"Nothing is subscribed to {url}, so nothing was rotated. Check the URL, or subscribe without --rotate."
        )

    had = live
    if _has_two_secrets(account) and not live:  # A rotation may begin by deleting them all at Chariot.
        had = listed
    secret = account.secret or secrets.token_hex(24)
    steps = []
    for category in _wanted(events, [item["category"] for item in had], rotate):
        if category not in CATEGORIES:
            say(f"Note: {commands.one_line(category)} is not among Chariot's usual categories.", err=True)
        body = {"url": url, "category": category, "signing_secret": secret}
        add = Step(f"Add: {category} to {url}", "POST", PATH, body)
        own = [item for item in live if item["category"] == category]
        steps += _steps_for(account, own, add, rotate)

    if account.secret or not live:
        account.print_secret(secret)  # This comes before the calls, so that the secret is not lost if one fails.
    else:  # Chariot never shows a secret again, and a new one would not verify the old subscriptions.
        advice = f"Set {prefix}SECRET to the secret that this URL's subscriptions were made with."
        if any(step.method == "POST" for step in steps):
            raise click.ClickException(advice)
        steps.append(Step(advice))
    if _has_two_secrets(account) and live and not rotate:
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
    account.backfill(_events(account))


def _has_two_secrets(account: Account) -> bool:
    """Whether SECRET_PREVIOUS is set, as it is during a rotation."""
    return len(account.source.secrets) > 1


def _wanted(events: tuple[str, ...], had: list[str], rotate: bool) -> list[str]:
    """Return the categories to subscribe to, given those that --event names and those that the URL has."""
    if events:
        wanted: list[str] = []
        for event in events:
            wanted += CATEGORIES if event == "*" else [event]
    elif rotate or any(category not in USUAL for category in had):
        wanted = had
    else:
        wanted = list(USUAL)
    return list(dict.fromkeys(wanted))


def _steps_for(account: Account, own: list[Json], add: Step, rotate: bool) -> list[Step]:
    """Return the steps for one category. `own` are the subscriptions that it has, and `add` would make a new one."""
    if not own:
        return [add]
    category = own[0]["category"]
    statuses = {item.get("status") for item in own}
    off_by_hand = statuses == {"disabled"}
    make_again = [add, *map(webhooks.removal, own)]  # The new one comes first, so that there is no gap.
    if rotate and off_by_hand:
        return [Step(f"Left switched off, with the old secret: {category}. To use it, unsubscribe it first.")]
    if rotate:
        return make_again
    if "active" in statuses:
        return [Step(f"Already subscribed, with the secret it was made with: {category}")]

    switch_on = Step(f"Switch on again: {category}", "PATCH", webhooks.path_of(own[-1]), {"status": "active"})
    if not off_by_hand:
        return [switch_on]
    # A rotation passes over one that is off by hand, and Chariot does not say which secret a subscription has.
    if _has_two_secrets(account):
        return make_again
    warning = (
        f"Warning: {category} keeps the secret that it was made with. If the secret was rotated while it was off, "
        f"its events will be refused: unsubscribe with --event {category}, and subscribe to it again."
    )
    return [switch_on, Step(warning)]


def _events(account: Account) -> Iterator[list[Found]]:
    """Yield each page of Chariot's list of events."""
    for page in _pages(account, "v1", "events"):
        yield [Found(event, times.parse(event.get("created_at"))) for event in page]


def _pages(account: Account, *path: str) -> Iterator[list[Json]]:
    """Yield each page of one of the API's lists."""
    query = {"limit": "100"}
    seen = set()
    while True:
        reply = account.get(*path, **query)
        results = None
        if isinstance(reply, dict):
            results = reply.get("results") or []  # An empty list may be left out.
        yield objects(results)
        token = dig_text(reply, "nextPageToken") or dig_text(reply, "next_page_token")
        if not token:
            return
        if token in seen:
            raise click.ClickException("Chariot gave the same page token twice, so the list may be incomplete.")
        seen.add(token)
        query["cursor"] = token
