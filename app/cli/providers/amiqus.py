from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import count
from typing import Any

import click

from app.cli import common
from app.cli.providers.account import Account, dry_run_option, events_option, objects
from app.config import Source
from app.lib import times
from app.lib.strict_json import dig, dig_text
from app.providers.amiqus import happened_at, provider
from app.providers.base import Json
from app.store.events import came_with_header

group = click.Group("amiqus", help="Register webhooks with Amiqus, and catch up on missed events.")


@group.command()
@click.argument("url")
@events_option("*")
@common.source_option
@dry_run_option
@common.with_app
def subscribe(url: str, events: tuple[str, ...], name: str, dry_run: bool) -> None:
    """Have Amiqus post to URL. If it does already, that webhook is updated and switched on."""
    account = Account(provider, name, dry_run)
    url = account.hook_url(url)
    hook = None if dry_run else next((hook for hook in _webhooks(account) if hook.get("url") == url), None)
    wanted = {
        "url": url,
        "events": list(dict.fromkeys(events or (hook or {}).get("events") or ["*"])),
        "is_enabled": True,
    }
    if not hook:
        made = account.change("POST", ["webhooks"], wanted)
        hook = next(iter(dig(made, "data") or []), made)  # one of Amiqus's guides shows it inside a list
        account.report(f"Subscribed: {url}")
    elif any(hook.get(field) != value for field, value in wanted.items()):
        account.change("PATCH", ["webhooks", str(hook.get("id"))], wanted)
        account.report(f"Updated: {url}")
    else:
        account.report(f"Already subscribed: {url}")
    account.print_secret(dig_text(hook, "secret") or "<the secret in Amiqus's Webhooks page>")


@group.command()
@common.source_option
@common.with_app
def subscriptions(name: str) -> None:
    """List the team's webhooks."""
    hooks = _webhooks(Account(provider, name))
    rows = ({field: hook.get(field) for field in ("id", "url", "is_enabled", "events")} for hook in hooks)
    common.print_table(rows, "There are no subscriptions.")


@group.command()
@click.option("--webhook", "ids", multiple=True, help="A webhook's id.  [default: those with this source's secret]")
@common.source_option
@common.with_app
def backfill(ids: tuple[str, ...], name: str) -> None:
    """Store the events in Amiqus's delivery log that were never answered with 2xx."""
    account = Account(provider, name)
    account.backfill(_missed(account, ids))


def _missed(account: Account, ids: tuple[str, ...]) -> Iterator[list[tuple[Any, datetime | None]]]:
    # The team's other webhooks feed other systems, whose failures are not ours to make up for.
    ours = ids or [str(hook.get("id")) for hook in _webhooks(account) if hook.get("secret") in account.source.secrets]
    if not ours:
        raise click.ClickException(f"No webhook at Amiqus has {account.source.prefix}SECRET. Name one with --webhook.")
    for id in ours:
        for page in _pages(account, "webhooks", id, "deliveries"):
            bodies = [dig(entry, "request", "body") for entry in page if not _arrived(account.source, entry)]
            yield [(body, times.parse(happened_at(body))) for body in bodies]


def _arrived(source: Source, entry: Json) -> bool:
    if (dig_text(entry, "response", "status_code") or "").startswith("2"):
        return True
    # We may have stored it and answered too late. The log can show the body in another shape than
    # was sent, which the duplicate check would not recognise, so go by the delivery's id too.
    id, type = dig_text(entry, "request", "headers", "X-AQID-Delivery-Id"), dig_text(entry, "event")
    at = times.parse(happened_at(dig(entry, "request", "body")))
    return bool(id and type and at and at.year > 2000 and came_with_header(source, type, at - timedelta(hours=1), id))


def _webhooks(account: Account) -> list[Json]:
    return [hook for page in _pages(account, "webhooks") for hook in page]


def _pages(account: Account, *path: str) -> Iterator[list[Json]]:
    for page in count(1):  # by number: the reply's own links could lead the credential elsewhere
        reply = account.get(*path, limit=100, page=page)
        yield objects(dig(reply, "data"))
        if not reply["data"] or not isinstance(reply.get("total_pages"), int) or page >= reply["total_pages"]:
            return
