import click

from app.cli import common
from app.cli.providers.account import Account, dry_run_option, events_option, objects
from app.lib.strict_json import dig
from app.providers.base import Json
from app.providers.chameleon import provider

group = click.Group("chameleon", help="Register webhooks with Chameleon.")
WEBHOOKS = ("v3", "edit", "webhooks")
USUAL_TOPICS = ("response.finished", "tour.started", "tour.completed", "tour.exited", "survey.completed")


@group.command()
@click.argument("url")
@events_option(", ".join(USUAL_TOPICS))
@common.source_option
@dry_run_option
@common.with_app
def subscribe(url: str, events: tuple[str, ...], name: str, dry_run: bool) -> None:
    """Have Chameleon post to URL, unless it does already."""
    account = Account(provider, name, dry_run)
    url = account.hook_url(url)
    if not dry_run and any(url in (hook.get("uid"), hook.get("url")) for hook in _webhooks(account)):
        account.report(f"Already subscribed: {url}. To change its topics, delete it at Chameleon and subscribe again.")
    else:
        account.change("POST", WEBHOOKS, {"kind": "webhook", "url": url, "topics": list(events or USUAL_TOPICS)})
        account.report(f"Subscribed: {url}")
    if account.secret:
        account.print_secret(account.secret)
    else:
        account.print_secret("<the Webhook Secret in Chameleon's dashboard; its API does not give it out>")


@group.command()
@common.source_option
@common.with_app
def subscriptions(name: str) -> None:
    """List the account's webhooks."""
    rows = [
        {"id": hook.get("id"), "url": hook.get("uid"), "last delivery": hook.get("last_item_state")}
        for hook in _webhooks(Account(provider, name))
    ]
    common.print_table(rows, "There are no subscriptions.")


def _webhooks(account: Account) -> list[Json]:
    return objects(dig(account.get(*WEBHOOKS, kind="webhook"), "webhooks"))
