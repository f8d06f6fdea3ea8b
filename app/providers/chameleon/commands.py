"""`receiver chameleon ...`: register, list and remove webhooks."""

from functools import partial

import click

from webhook_receiver import commands
from webhook_receiver.commands import Account, Step, Webhooks, carry_out, objects
from webhook_receiver.lib.strict_json import dig

from . import provider

group = click.Group("chameleon", help="Register webhooks with Chameleon.")
USUAL_TOPICS = ("response.finished", "tour.started", "tour.completed", "tour.exited", "survey.completed")
PATH = ("v3", "edit", "webhooks")
webhooks = Webhooks(
    PATH,
    read=lambda account: objects(dig(account.get(*PATH, kind="webhook"), "webhooks")),
    row=lambda hook: {
        "id": hook.get("id"),
        "url": hook.get("uid") or hook.get("url"),
        "last delivery": hook.get("last_item_state"),
    },
)
webhooks.add_commands(group, partial(Account, provider))


@group.command()
@click.argument("url")
@commands.events_option(", ".join(USUAL_TOPICS))
@commands.source_option
@commands.dry_run_option
@commands.with_app
def subscribe(url: str, events: tuple[str, ...], name: str, dry_run: bool) -> None:
    """Have Chameleon post to URL, unless it does already."""
    account = Account(provider, name, dry_run)
    url = account.hook_url(url)
    if webhooks.at(account, url):  # Chameleon's API neither shows a webhook's topics nor changes them.
        step = Step(f"Already subscribed: {url}. To change its topics, unsubscribe and subscribe again.")
    else:
        topics = list(dict.fromkeys(events or USUAL_TOPICS))
        body = {"kind": "webhook", "url": url, "topics": topics}
        step = Step(f"Add: {url}, for {', '.join(topics)}", "POST", PATH, body)
    carry_out(account, [step])
    placeholder = "<the Webhook Secret in Chameleon's dashboard; its API does not give it out>"
    account.print_secret(account.secret or placeholder)
