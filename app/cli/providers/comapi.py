import secrets
from dataclasses import replace

import click

from app.cli import common
from app.cli.providers.account import Account, dry_run_option, events_option, objects
from app.providers.api import ApiError
from app.providers.base import Json
from app.providers.comapi import API_SPACE, STATUSES, filters_of, in_space, provider

group = click.Group("comapi", help="Register webhooks with Comapi or Dotdigital.")
space_option = click.option(
    "--api-space", "space", help="On api.comapi.com, the API space's id.  [default: the last event's]"
)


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
@click.option("--batch-size", type=click.IntRange(1, 500), help="1 for single events.  [default: 100]")
@click.option("--batch-timeout", type=click.IntRange(1, 60), help="Seconds.  [default: 5]")
@space_option
@common.source_option
@dry_run_option
@common.with_app
def subscribe(
    url: str,
    events: tuple[str, ...],
    filters: tuple[str, ...],
    batch_size: int | None,
    batch_timeout: int | None,
    space: str | None,
    name: str,
    dry_run: bool,
) -> None:
    """Have Comapi post to URL. If it does already, the options that are given change that webhook."""
    account = _account(name, space, dry_run)
    url = account.hook_url(url)
    existing = {} if dry_run else next((hook for hook in _webhooks(account) if hook.get("url") == url), {})
    secret = account.secret or existing.get("secret") or secrets.token_hex(24)
    if len(secret) < 16:
        raise click.ClickException(f"{account.source.prefix}SECRET must have at least 16 characters.")
    wanted = {
        "name": existing.get("name") or "webhook-receiver",
        "url": url,
        "secret": secret,
        "batch": batch_size > 1
        if batch_size
        else existing.get("batch", True),  # the guide's examples misspell this "bacth"
        "maxBatchSize": batch_size or existing.get("maxBatchSize", 100),
        "batchTimeout": batch_timeout or existing.get("batchTimeout", 5),
        "subscriptions": _subscriptions(events, filters, objects(existing.get("subscriptions") or [])),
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
        for hook in _webhooks(_account(name, space))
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
    account.source = replace(account.source, api_url=common.api_url_from_last_event(account.source))
    if API_SPACE in account.source.api_url and not dry_run:
        raise click.UsageError(f"Give --api-space, or set {account.source.prefix}API_URL to a Dotdigital host.")
    return account


def _webhooks(account: Account) -> list[Json]:
    try:
        return objects(account.get("webhooks"))
    except ApiError as error:
        if error.status != 404:  # the spec lists this answer, which may mean that there are none
            raise
        return []


def _subscriptions(events: tuple[str, ...], filters: tuple[str, ...], existing: list[Json]) -> list[Json]:
    if existing and not (events or filters):
        return existing
    events = events or tuple(str(each.get("type")) for each in existing) or (*STATUSES, "message.inbound")
    chosen: dict[str, list[Json]] = {event: [] for event in events}
    for text in filters:
        target, _, value = text.partition("=")
        only, _, name = target.rpartition(":")
        matching = [event for event in chosen if (event == only if only else name in filters_of(event))]
        if not (name and value and matching):
            raise click.BadParameter(f"{text!r} is not NAME=VALUE, or fits none of the events", param_hint="--filter")
        if not only and (others := [event for event in chosen if event not in matching]):
            common.say(f"Note: {name} is not a filter for {', '.join(others)}.", err=True)
        for event in matching:
            chosen[event].append({"name": name, "value": value})
    return [{"type": event, "filters": own} for event, own in chosen.items()]
