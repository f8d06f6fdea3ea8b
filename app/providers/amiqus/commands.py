"""`receiver amiqus ...`: register, list and remove webhooks, and store the events that were missed."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial
from itertools import count

import click

from webhook_receiver import Json, Source, commands
from webhook_receiver.commands import Account, Found, Step, Webhooks, carry_out, differences, objects
from webhook_receiver.lib import times
from webhook_receiver.lib.strict_json import dig, dig_text

from . import happened_at, has_spec_shape, provider

DELIVERY_ID = "x-aqid-delivery-id"
group = click.Group("amiqus", help="Register webhooks with Amiqus, and catch up on missed events.")
webhooks = Webhooks(
    ["webhooks"],
    read=lambda account: [hook for page in _pages(account, "webhooks") for hook in page],
    row=lambda hook: {field: hook.get(field) for field in ("id", "url", "is_enabled", "events")},
)
webhooks.add_commands(group, partial(Account, provider))


@group.command()
@click.argument("url")
@commands.events_option("*")
@commands.source_option
@commands.dry_run_option
@commands.with_app
def subscribe(url: str, events: tuple[str, ...], name: str, dry_run: bool) -> None:
    """Have Amiqus post to URL. If it does already, that webhook is updated and switched on."""
    account = Account(provider, name, dry_run)
    url = account.hook_url(url)
    events = tuple(dict.fromkeys(events))
    if existing := webhooks.at(account, url):
        hook = existing[0]
        carry_out(account, [_update(hook, events)])
    else:
        body: Json = {"url": url, "events": list(events or ["*"]), "is_enabled": True}
        hook = carry_out(account, [Step(f"Add: {url}, for {', '.join(body['events'])}", "POST", ["webhooks"], body)])
        if listed := dig(hook, "data"):  # One of Amiqus's guides shows the new webhook inside a list.
            hook = next(iter(listed))
    account.print_secret(dig_text(hook, "secret") or "<the secret in Amiqus's Webhooks page>")


@group.command()
@click.option("--webhook", "ids", multiple=True, help="A webhook's id.  [default: those with this source's secret]")
@click.option("--since", callback=commands.parse_since, help="Everything from this age or time on, as after a restore.")
@commands.source_option
@commands.with_app
def backfill(ids: tuple[str, ...], since: datetime | None, name: str) -> None:
    """Store the events in Amiqus's delivery log that were never answered with 2xx, oldest first.

    After an outage, subscribe first. An event can still run twice if the log spells its body otherwise than it
    was sent, and it also arrives under another delivery id: resent by hand, or with a twin in the same second.
    """
    account = Account(provider, name)
    account.backfill(_missed(account, ids, since))


def _update(hook: Json, events: tuple[str, ...]) -> Step:
    """Return the step that switches a webhook on and, if any events are given, makes them its list."""
    had = [str(event) for event in hook.get("events") or []]
    changes = differences(had, events or had)
    body: Json = {}
    if changes:
        body["events"] = list(events)
    if not hook.get("is_enabled"):
        changes.append("is switched on again")
        body["is_enabled"] = True
    if not changes:
        return Step(f"Already subscribed: {hook['url']}")
    return Step(f"Change: {hook['url']} {'; '.join(changes)}", "PATCH", webhooks.path_of(hook), body)


def _missed(account: Account, ids: tuple[str, ...], since: datetime | None) -> Iterator[list[Found]]:
    """Yield the events to store from each page of the webhooks' delivery logs."""
    hooks = {str(hook.get("id")): hook for hook in webhooks.read(account)}
    # The team's other webhooks feed other systems, whose failures are not ours to make up for.
    ours = ids or [id for id, hook in hooks.items() if hook.get("secret") in account.source.secrets]
    if not ours:
        raise click.ClickException(f"No webhook at Amiqus has {account.source.prefix}SECRET. Name one with --webhook.")
    for id in ours:
        for page in _pages(account, "webhooks", id, "deliveries"):
            missed = []
            for entry in page:
                found = _as_sent(entry, hooks.get(id, {}))
                if _is_wanted(entry, since) and not _stored_without_delivery_id(account.source, entry, found):
                    missed.append(found)
            yield missed


def _is_wanted(entry: Json, since: datetime | None) -> bool:
    """Whether a delivery was never answered with 2xx or, given a time, whether it is from then on."""
    if not since:
        status = dig_text(entry, "response", "status_code") or ""
        return not status.startswith("2")
    # The time of the last attempt counts too, because a retry may have brought in an event from before.
    moments = [times.parse(entry.get("last_sent_at")), times.parse(happened_at(dig(entry, "request", "body")))]
    return any(moment and moment >= since for moment in moments)


def _as_sent(entry: Json, hook: Json) -> Found:
    """Return a logged event as Amiqus would have sent it. The log may show its body in the shape of the API spec."""
    body = dig(entry, "request", "body")
    if has_spec_shape(body):
        webhook = {field: hook.get(field) for field in ("uuid", "created_at", "events")}
        trigger = {"triggered_at": body.get("sent_at"), "alias": body["event"]}
        body = {"webhook": webhook, "trigger": trigger, "data": body.get("data")}
    # Times are in whole seconds, so the log's own ids order the events of one second.
    number = entry["id"] if isinstance(entry.get("id"), int) else 0
    return Found(body, times.parse(happened_at(body)), {DELIVERY_ID: _delivery_id(entry)}, sequence=number)


def _delivery_id(entry: Json) -> str:
    """Return the delivery id that a logged request was sent with, or else the log's own uuid for it."""
    headers = dig(entry, "request", "headers")
    if isinstance(headers, dict):
        headers = {name.lower(): value for name, value in headers.items()}
    return dig_text(headers, DELIVERY_ID) or dig_text(entry, "uuid") or ""


def _stored_without_delivery_id(source: Source, entry: Json, found: Found) -> bool:
    """Whether the event was stored before migration 0003, which added the second key that would show a duplicate.

    Such an event is known by the uuid in its logged body, or by the delivery id among its stored headers.
    """
    uuid = dig_text(entry, "request", "body", "uuid")
    if uuid and commands.has_key(source, uuid):
        return True
    id = found.headers[DELIVERY_ID]
    type = dig_text(entry, "event")
    at = found.happened_at
    if not (id and type and at) or at.year <= 2000:  # So early a time is bogus, and the subtraction might overflow.
        return False
    return commands.came_with_header(source, type, at - timedelta(hours=1), id)


def _pages(account: Account, *path: str) -> Iterator[list[Json]]:
    """Yield each page of a list. Pages are asked for by number, as a reply's links could lead the token elsewhere."""
    for page in count(1):
        reply = account.get(*path, limit=100, page=page)
        items = objects(dig(reply, "data"))
        yield items
        total = reply.get("total_pages")
        if not items or not isinstance(total, int) or page >= total:
            return
