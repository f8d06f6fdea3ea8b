import secrets

import click

from app.cli import common
from app.cli.providers.account import Account, dry_run_option, events_option, objects
from app.providers.base import Json
from app.providers.comapi import API_SPACE, STATUSES, filters_of, in_space, provider

group = click.Group("comapi", help="Register webhooks with Comapi or Dotdigital.")
space_option = click.option("--api-space", "space", help="The API space's id. Needed on api.comapi.com only.")


@group.command()
@click.argument("url")
@events_option("the five message statuses, and message.inbound")
@click.option(
    "--filter",
    "filters",
    multiple=True,
    metavar="[EVENT:]NAME=VALUE",
    help="Such as channel=sms. Without EVENT, it applies to each event that offers it.",
)
@click.option("--batch-size", type=click.IntRange(1, 500), default=100, show_default=True, help="1 for single events.")
@click.option("--batch-timeout", type=click.IntRange(1, 60), default=5, show_default=True, help="Seconds.")
@space_option
@common.source_option
@dry_run_option
@common.with_app
def subscribe(
    url: str,
    events: tuple[str, ...],
    filters: tuple[str, ...],
    batch_size: int,
    batch_timeout: int,
    space: str | None,
    name: str,
    dry_run: bool,
) -> None:
    """Have Comapi post to URL. If it does already, that webhook is brought up to date."""
    account = _account(name, space, dry_run)
    url = account.hook_url(url)
    existing = None if dry_run else next((h for h in objects(account.get("webhooks")) if h.get("url") == url), None)
    secret = account.secret or (existing or {}).get("secret") or secrets.token_hex(24)
    if len(secret) < 16:
        raise click.ClickException(f"{account.source.prefix}SECRET must have at least 16 characters.")
    wanted = {
        "name": (existing or {}).get("name") or "webhook-receiver",
        "url": url,
        "secret": secret,
        "batch": batch_size > 1,  # the guide's examples misspell this "bacth"
        "maxBatchSize": batch_size,
        "batchTimeout": batch_timeout,
        "subscriptions": _subscriptions(events or (*STATUSES, "message.inbound"), filters),
    }
    if not existing:
        account.change("POST", ["webhooks"], wanted)
        account.report(f"Subscribed: {url}")
    elif any(existing.get(field) != value for field, value in wanted.items()):
        account.change("PUT", ["webhooks", str(existing.get("id"))], wanted)
        account.report(f"Updated: {url}")
    else:
        account.report(f"Already subscribed: {url}")
    account.print_secret(secret)


@group.command()
@space_option
@common.source_option
@common.with_app
def subscriptions(space: str | None, name: str) -> None:
    """List the account's webhooks."""
    rows = [
        {
            "id": hook.get("id"),
            "url": hook.get("url"),
            "batch": f"{hook.get('maxBatchSize')} or {hook.get('batchTimeout')} s" if hook.get("batch") else "no",
            "events": " ".join(str(each.get("type")) for each in objects(hook.get("subscriptions") or [])),
        }
        for hook in objects(_account(name, space).get("webhooks"))
    ]
    common.print_table(rows, "There are no subscriptions.")


@group.command("events")
@space_option
@common.source_option
@common.with_app
def available_events(space: str | None, name: str) -> None:
    """List the events that can be subscribed to, with their filters."""
    rows = [
        {
            "event": event.get("type"),
            "filters": " ".join(str(each.get("name")) for each in objects(event.get("filters") or [])),
            "description": event.get("description"),
        }
        for event in objects(_account(name, space).get("webhooks", "availableevents"))
    ]
    common.print_table(rows, "The API lists no events.")


def _account(name: str, space: str | None, dry_run: bool = False) -> Account:
    account = Account(provider, name, dry_run)
    account.source = in_space(account.source, space)
    if API_SPACE in account.source.api_url and not dry_run:
        raise click.UsageError(f"Give --api-space, or set {account.source.prefix}API_URL to a Dotdigital host.")
    return account


def _subscriptions(events: tuple[str, ...], filters: tuple[str, ...]) -> list[Json]:
    chosen: dict[str, list[Json]] = {event: [] for event in events}
    for text in filters:
        target, _, value = text.partition("=")
        only, _, name = target.rpartition(":")
        matching = [event for event in chosen if (event == only if only else name in filters_of(event))]
        if not (name and value and matching):
            raise click.BadParameter(f"{text!r} is not NAME=VALUE, or fits none of the events", param_hint="--filter")
        for event in matching:
            chosen[event].append({"name": name, "value": value})
    return [{"type": event, "filters": own} for event, own in chosen.items()]
