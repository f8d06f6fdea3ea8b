from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial
from itertools import count

import click

from webhook_receiver import Json, Source, commands
from webhook_receiver.commands import Account, Found, Step, Webhooks, carry_out, differences, objects
from webhook_receiver.lib import times
from webhook_receiver.lib.strict_json import dig, dig_text

from . import happened_at, provider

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
    if hook := next(iter(webhooks.at(account, url)), None):
        had = list(map(str, hook.get("events") or []))
        changes = differences(had, events or had)
        body: Json = {"events": list(dict.fromkeys(events))} if changes else {}
        if not hook.get("is_enabled"):
            changes, body = [*changes, "is switched on again"], {**body, "is_enabled": True}
        change = Step(f"Change: {url} {'; '.join(changes)}", "PATCH", webhooks.path_of(hook), body)
        carry_out(account, [change if changes else Step(f"Already subscribed: {url}")])
    else:
        body = {"url": url, "events": list(dict.fromkeys(events or ["*"])), "is_enabled": True}
        made = carry_out(account, [Step(f"Add: {url}, for {', '.join(body['events'])}", "POST", ["webhooks"], body)])
        hook = next(iter(dig(made, "data") or []), made)  # one of Amiqus's guides shows it inside a list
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


def _missed(account: Account, ids: tuple[str, ...], since: datetime | None) -> Iterator[list[Found]]:
    hooks = {str(hook.get("id")): hook for hook in webhooks.read(account)}
    # The team's other webhooks feed other systems, whose failures are not ours to make up for.
    if not (ours := ids or [id for id, hook in hooks.items() if hook.get("secret") in account.source.secrets]):
        raise click.ClickException(f"No webhook at Amiqus has {account.source.prefix}SECRET. Name one with --webhook.")
    for id in ours:
        for page in _pages(account, "webhooks", id, "deliveries"):
            wanted = (entry for entry in page if _is_wanted(entry, since))
            found = ((entry, _as_sent(entry, hooks.get(id, {}))) for entry in wanted)
            yield [each for entry, each in found if not _stored_without_delivery_id(account.source, entry, each)]


def _is_wanted(entry: Json, since: datetime | None) -> bool:
    if since:  # by when it was sent, since a retry may have brought in an event from before
        moments = map(times.parse, (entry.get("last_sent_at"), happened_at(dig(entry, "request", "body"))))
        return any(moment and moment >= since for moment in moments)
    return not (dig_text(entry, "response", "status_code") or "").startswith("2")


def _as_sent(entry: Json, hook: Json) -> Found:
    """The log may show a body in the shape of Amiqus's API spec, which is not the one that its guide says is sent."""
    body, headers = dig(entry, "request", "body"), dig(entry, "request", "headers")
    if dig(body, "trigger") is None and dig(body, "event"):
        webhook = {field: hook.get(field) for field in ("uuid", "created_at", "events")}
        trigger = {"triggered_at": body.get("sent_at"), "alias": body["event"]}
        body = {"webhook": webhook, "trigger": trigger, "data": body.get("data")}
    lowered = {name.lower(): value for name, value in headers.items()} if isinstance(headers, dict) else {}
    id = dig_text(lowered, DELIVERY_ID) or dig_text(entry, "uuid") or ""
    return Found(body, times.parse(happened_at(body)), {DELIVERY_ID: id})


def _stored_without_delivery_id(source: Source, entry: Json, found: Found) -> bool:
    """Events from before migration 0003 have no second key, so look for their header, or the log's own uuid."""
    uuid, type, at = dig_text(entry, "request", "body", "uuid"), dig_text(entry, "event"), found.happened_at
    if uuid and commands.has_key(source, uuid):
        return True
    id = found.headers[DELIVERY_ID]
    return bool(
        id and type and at and at.year > 2000 and commands.came_with_header(source, type, at - timedelta(hours=1), id)
    )


def _pages(account: Account, *path: str) -> Iterator[list[Json]]:
    for page in count(1):  # by number: the reply's own links could lead the credential elsewhere
        reply = account.get(*path, limit=100, page=page)
        yield objects(dig(reply, "data"))
        if not reply["data"] or not isinstance(reply.get("total_pages"), int) or page >= reply["total_pages"]:
            return
