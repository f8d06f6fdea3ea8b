import secrets
from collections.abc import Iterator

import click

from app.cli import common
from app.cli.providers.account import Account, dry_run_option, events_option, objects
from app.lib import times
from app.lib.strict_json import dig, dig_text
from app.providers.base import Json
from app.providers.chariot import CATEGORIES, provider

group = click.Group("chariot", help="Register webhooks with Chariot, and catch up on missed events.")
SUBSCRIPTIONS = ("v1", "event_subscriptions")


@group.command()
@click.argument("url")
@events_option("those that URL has, or else the four for grants; * for all")
@common.source_option
@dry_run_option
@common.with_app
def subscribe(url: str, events: tuple[str, ...], name: str, dry_run: bool) -> None:
    """Have Chariot post to URL: one subscription for each category that has none.

    One that was disabled, as after five days of failures, is switched on again.
    """
    account = Account(provider, name, dry_run)
    url = account.hook_url(url)
    listed = [] if dry_run else [item for page in _pages(account, *SUBSCRIPTIONS) for item in page]
    existing = {
        item.get("category"): item for item in listed if item.get("url") == url and item.get("status") != "deleted"
    }
    wanted = dict.fromkeys(CATEGORIES if "*" in events else events or list(map(str, existing)) or CATEGORIES[:4])
    for category in (category for category in wanted if category not in CATEGORIES):
        common.say(f"Note: {common.one_line(category)} is not among Chariot's usual categories.", err=True)
    if existing and not account.secret:
        # Chariot never shows a secret again, and a new one would not verify the old subscriptions.
        advice = f"Set {account.source.prefix}SECRET to the secret that this URL's subscriptions were made with."
        if set(wanted) - set(existing):
            raise click.ClickException(advice)
        account.report(advice)
    secret = account.secret or secrets.token_hex(24)
    if account.secret or not existing:
        account.print_secret(secret)  # first, so that it is not lost if a later call fails
    for category in wanted:
        if not (found := existing.get(category)):
            account.change("POST", SUBSCRIPTIONS, {"url": url, "category": category, "signing_secret": secret})
            account.report(f"Subscribed: {category} to {url}")
        elif found.get("status") != "active":
            account.change("PATCH", [*SUBSCRIPTIONS, str(found.get("id"))], {"status": "active"})
            account.report(f"Switched on again: {category}")
        else:
            account.report(f"Already subscribed, with the secret it was made with: {category}")


@group.command()
@common.source_option
@common.with_app
def subscriptions(name: str) -> None:
    """List the account's event subscriptions."""
    listed = (item for page in _pages(Account(provider, name), *SUBSCRIPTIONS) for item in page)
    rows = ({field: item.get(field) for field in ("id", "category", "status", "url")} for item in listed)
    common.print_table(rows, "There are no subscriptions.")


@group.command()
@common.source_option
@common.with_app
def backfill(name: str) -> None:
    """Store the events in Chariot's 30-day list that are not stored here.

    Every page is read, because the list's order is unknown.
    """
    account = Account(provider, name)
    pages = _pages(account, "v1", "events")
    account.backfill([(event, times.parse(event.get("created_at"))) for event in page] for page in pages)


def _pages(account: Account, *path: str) -> Iterator[list[Json]]:
    query, seen = {"limit": "100"}, set()
    while True:
        reply = account.get(*path, **query)
        yield objects(dig(reply, "results") or [] if isinstance(reply, dict) else None)
        if not (token := dig_text(reply, "nextPageToken")):
            return
        if token in seen:
            raise click.ClickException("Chariot gave the same page token twice, so the list may be incomplete.")
        seen.add(token)
        query["cursor"] = token
