"""`receiver comapi ...`: list the events on offer, and register, list and remove webhooks."""

import secrets
from dataclasses import replace

import click

from webhook_receiver import ApiError, Json, commands
from webhook_receiver.commands import Account, Step, Webhooks, carry_out, differences, objects, say

from . import API_SPACE, STATUSES, filters_of, in_space, provider

USUAL_EVENTS = (*STATUSES, "message.inbound")
# The guide's examples misspell "batch" as "bacth". This is the spelling in the API's spec.
USUAL_BATCHING = {"batch": True, "maxBatchSize": 100, "batchTimeout": 5}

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
    had = _webhook_at(account, url)
    secret = account.secret or had.get("secret") or secrets.token_hex(24)
    if len(secret) < 16:
        raise click.ClickException(f"{account.source.prefix}SECRET must have at least 16 characters.")

    wanted: Json
    if had:  # A PUT replaces the whole webhook, so every field that can be written is sent back.
        wanted = {field: value for field, value in had.items() if field != "id" and not field.startswith("_")}
    else:
        wanted = {"name": "webhook-receiver", "url": url, **USUAL_BATCHING}
        events = events or USUAL_EVENTS
    if batch_size:
        wanted["batch"] = batch_size > 1
        wanted["maxBatchSize"] = batch_size
    if batch_timeout:
        wanted["batchTimeout"] = batch_timeout
    wanted["secret"] = secret
    wanted["subscriptions"] = _subscriptions(had, events)
    _set_filters(wanted["subscriptions"], filters)

    if not had:
        step = Step(f"Add: {url}, for {', '.join(_events(wanted))}", "POST", ["webhooks"], wanted)
    elif changes := _changes(had, wanted, account.source.prefix):
        step = Step(f"Change: {url} {'; '.join(changes)}", "PUT", webhooks.path_of(had), wanted)
    else:
        step = Step(f"Already subscribed: {url}")
    carry_out(account, [step])
    account.print_secret(secret)


@group.command("events")
@space_option
@commands.source_option
@commands.with_app
def available_events(space: str | None, name: str) -> None:
    """List the events that can be subscribed to, with their filters."""
    rows = []
    for event in objects(_account(name, space).get("webhooks", "availableevents")):
        filters = " ".join(str(filter.get("name")) for filter in _filters(event))
        rows.append({"event": event.get("type"), "filters": filters, "description": event.get("description")})
    commands.print_table(rows, "The API lists no events.")


def _account(name: str, space: str | None, dry_run: bool = False) -> Account:
    """Return the source's account, in the given API space or else in that of its last event."""
    account = Account(provider, name, dry_run)
    account.source = in_space(account.source, space)
    account.source = replace(account.source, api_url=commands.api_url_from_last_event(account.source))
    if API_SPACE in account.source.api_url and not dry_run:
        raise click.UsageError(f"Give --api-space, or set {account.source.prefix}API_URL to a Dotdigital host.")
    return account


class _NotFound(click.ClickException):
    """The API answered 404 for the list of webhooks."""


def _read(account: Account) -> list[Json]:
    try:
        return objects(account.get("webhooks"))
    except ApiError as error:
        if error.status != 404:
            raise
        causes = f"{account.source.prefix}API_URL or the API space is wrong, or that the account has no webhooks"
        raise _NotFound(commands.one_line(f"{error}. That may mean that {causes}.", 1000)) from None


def _webhook_at(account: Account, url: str) -> Json:
    """Return the webhook that posts to this URL, or {} if there is none."""
    try:
        found = webhooks.at(account, url)
    except _NotFound:  # The account may have no webhooks yet. If API_URL is wrong, the next call will say so.
        return {}
    return found[0] if found else {}


def _row(hook: Json) -> Json:
    batch = "no"
    if hook.get("batch"):
        batch = f"{hook.get('maxBatchSize')} or {hook.get('batchTimeout')} s"
    return {"id": hook.get("id"), "url": hook.get("url"), "batch": batch, "events": _events(hook)}


def _events(hook: Json) -> list[str]:
    """Return a webhook's events, each with its filters, as in message.read[channel=sms]."""
    events = []
    for subscription in objects(hook.get("subscriptions") or []):
        filters = "".join(f"[{filter.get('name')}={filter.get('value')}]" for filter in _filters(subscription))
        events.append(f"{subscription.get('type')}{filters}")
    return events


def _filters(subscription: Json) -> list[Json]:
    return objects(subscription.get("filters") or [])


def _changes(had: Json, wanted: Json, prefix: str) -> list[str]:
    """Describe each way in which the wanted webhook differs from the one that is there."""
    changes = differences(_events(had), _events(wanted))
    for field in USUAL_BATCHING:
        if wanted.get(field) != had.get(field):
            changes.append(f"{field} becomes {wanted[field]}")
    if wanted["secret"] != had.get("secret"):
        changes.append(f"its secret becomes {prefix}SECRET")
    return changes


def _subscriptions(hook: Json, events: tuple[str, ...]) -> list[Json]:
    """Return a subscription for each event, or else copies of the webhook's. An event that stays keeps its filters."""
    had = objects(hook.get("subscriptions") or [])
    staying = [dict(each) for each in had if not events or each.get("type") in events]
    old_types = [each.get("type") for each in had]
    new = [{"type": event, "filters": []} for event in dict.fromkeys(events) if event not in old_types]
    return [*staying, *new]


def _set_filters(subscriptions: list[Json], options: tuple[str, ...]) -> None:
    """Apply each --filter. The values given for a name take the place of those that a subscription had for it."""
    given: dict[tuple[str, str], list[str]] = {}  # the values, by event and filter name
    types = [str(each.get("type")) for each in subscriptions]
    for option in options:
        name, value, events = _parse_filter(option, types)
        for event in dict.fromkeys(events):
            given.setdefault((event, name), []).append(value)
    for (event, name), values in given.items():
        for subscription in subscriptions:
            if subscription.get("type") == event:
                staying = [filter for filter in _filters(subscription) if filter.get("name") != name]
                subscription["filters"] = staying + [{"name": name, "value": value} for value in values if value]


def _parse_filter(option: str, types: list[str]) -> tuple[str, str, list[str]]:
    """Read [EVENT:]NAME=VALUE. Return the name, the value, and those of the event types that it applies to."""
    target, equals, value = option.partition("=")
    only, _, name = target.rpartition(":")
    if only:
        matching = [type for type in types if type == only]
    else:
        matching = [type for type in types if name in filters_of(type)]
    if not (name and equals and matching):
        raise click.BadParameter(f"{option!r} is not NAME=VALUE, or fits none of the events", param_hint="--filter")
    others = [type for type in types if type not in matching]
    if others and not only:
        say(f"Note: {name} is not a filter for {', '.join(others)}.", err=True)
    return name, value, matching


webhooks = Webhooks(["webhooks"], _read, _row)
webhooks.add_commands(group, _account, space_option)
