import secrets
from dataclasses import replace

import click

from webhook_receiver import ApiError, Json, commands
from webhook_receiver.commands import Account, Step, Webhooks, carry_out, differences, objects, say

from . import API_SPACE, STATUSES, filters_of, in_space, provider

group = click.Group("comapi", help="Register webhooks with Comapi or Dotdigital.")
space_option = click.option(
    "--api-space", "space", help="On api.comapi.com, the API space's id.  [default: the last event's]"
)


@group.command()
@click.argument("url")
@commands.events_option("the five message statuses, and message.inbound")
@click.option(
    "--filter",
    "filters",
    multiple=True,
    metavar="[EVENT:]NAME=VALUE",
    help="Such as channel=sms. Without EVENT, it applies to each event that offers it. With no VALUE, it is removed.",
)
@click.option("--batch-size", type=click.IntRange(1, 500), help="1 for single events.  [default: 100]")
@click.option("--batch-timeout", type=click.IntRange(1, 60), help="Seconds.  [default: 5]")
@space_option
@commands.source_option
@commands.dry_run_option
@commands.with_app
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
    try:
        had = next(iter(webhooks.at(account, url)), {})
    except _NotFound:  # if the URL is wrong, the next call will say so
        had = {}
    secret = account.secret or had.get("secret") or secrets.token_hex(24)
    if len(secret) < 16:
        raise click.ClickException(f"{account.source.prefix}SECRET must have at least 16 characters.")
    # A PUT replaces the whole webhook. The guide's examples misspell "batch" as "bacth".
    new = {"name": "webhook-receiver", "url": url, "batch": True, "maxBatchSize": 100, "batchTimeout": 5}
    wanted = {field: value for field, value in had.items() if field != "id" and field[:1] != "_"} or new
    wanted |= {"batch": batch_size > 1, "maxBatchSize": batch_size} if batch_size else {}
    wanted |= {"batchTimeout": batch_timeout} if batch_timeout else {}
    wanted |= {"secret": secret, "subscriptions": _subscriptions(events, filters, had)}
    changes = differences(_events(had), _events(wanted))
    settings = ("batch", "maxBatchSize", "batchTimeout")
    changes += [f"{field} becomes {wanted[field]}" for field in settings if wanted.get(field) != had.get(field)]
    if not had:
        step = Step(f"Add: {url}, for {', '.join(_events(wanted))}", "POST", ["webhooks"], wanted)
    else:
        changes += [f"its secret becomes {account.source.prefix}SECRET"] if secret != had.get("secret") else []
        step = Step(f"Change: {url} {'; '.join(changes)}", "PUT", webhooks.path_of(had), wanted)
    carry_out(account, [step if changes else Step(f"Already subscribed: {url}")])
    account.print_secret(secret)


@group.command("events")
@space_option
@commands.source_option
@commands.with_app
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
    commands.print_table(rows, "The API lists no events.")


def _account(name: str, space: str | None, dry_run: bool = False) -> Account:
    account = Account(provider, name, dry_run)
    account.source = in_space(account.source, space)
    account.source = replace(account.source, api_url=commands.api_url_from_last_event(account.source))
    if API_SPACE in account.source.api_url and not dry_run:
        raise click.UsageError(f"Give --api-space, or set {account.source.prefix}API_URL to a Dotdigital host.")
    return account


class _NotFound(click.ClickException):
    pass


def _read(account: Account) -> list[Json]:
    try:
        return objects(account.get("webhooks"))
    except ApiError as error:
        if error.status != 404:
            raise
        causes = f"{account.source.prefix}API_URL or the API space is wrong, or that the account has no webhooks"
        raise _NotFound(commands.one_line(f"{error}. That may mean that {causes}.", 1000)) from None


def _row(hook: Json) -> Json:
    batch = f"{hook.get('maxBatchSize')} or {hook.get('batchTimeout')} s" if hook.get("batch") else "no"
    return {"id": hook.get("id"), "url": hook.get("url"), "batch": batch, "events": _events(hook)}


def _events(hook: Json) -> list[str]:
    """Each with its filters, as in message.read[channel=sms]."""
    return [
        str(each.get("type"))
        + "".join(f"[{f.get('name')}={f.get('value')}]" for f in objects(each.get("filters") or []))
        for each in objects(hook.get("subscriptions") or [])
    ]


def _subscriptions(events: tuple[str, ...], filters: tuple[str, ...], hook: Json) -> list[Json]:
    """An event that stays keeps its filters, except those that are given anew."""
    had = objects(hook.get("subscriptions") or [])
    chosen = [dict(each) for each in had if not events or each.get("type") in events]
    new = dict.fromkeys(events or (() if hook else (*STATUSES, "message.inbound")))
    chosen += [{"type": event, "filters": []} for event in new if event not in [each.get("type") for each in had]]
    given = set()
    for text in filters:
        target, equals, value = text.partition("=")
        only, _, name = target.rpartition(":")
        matching = [e for e in chosen if (e.get("type") == only if only else name in filters_of(str(e.get("type"))))]
        if not (name and equals and matching):
            raise click.BadParameter(f"{text!r} is not NAME=VALUE, or fits none of the events", param_hint="--filter")
        if not only and (others := [str(each.get("type")) for each in chosen if each not in matching]):
            say(f"Note: {name} is not a filter for {', '.join(others)}.", err=True)
        for each in matching:
            staying = [f for f in each.get("filters") or [] if f.get("name") != name or (id(each), name) in given]
            each["filters"] = staying + ([{"name": name, "value": value}] if value else [])
            given.add((id(each), name))
    return chosen


webhooks = Webhooks(["webhooks"], _read, _row)
webhooks.add_commands(group, _account, space_option)
