"""`receiver linked2 onboard`, which makes the settings of a new pipeline."""

import base64
import re
import secrets
import uuid
from itertools import count

import click

from webhook_receiver import commands, settings
from webhook_receiver.commands import say
from webhook_receiver.lib import local

from . import NAME, provider

group = click.Group("linked2", help="Make Linked2 pipelines.")
HEADER_SETS = {
    "mystore": {
        "SIGNATURE_HEADER": "X-no-mystore-hmac-sha256",
        "TOPIC_HEADER": "X-no-mystore-topic",
        "CUSTOMER_HEADER": "X-no-mystore-host",
    },
    "shopify": {
        "SIGNATURE_HEADER": "X-shopify-hmac-sha-256",
        "TOPIC_HEADER": "X-shopify-topic",
        "CUSTOMER_HEADER": "X-shopify-shop-domain",
        "TEST_HEADER": "X-shopify-test",
    },
}


@group.command()
@click.option("--client", default="client", show_default=True, help="The sender's name, as in the URL and headers.")
@click.option("--customer", help="Refuse deliveries that name another customer.")
@click.option("--headers", type=click.Choice(list(HEADER_SETS)), help="Header names from Linked2's guide.")
@click.option("--test-mode", is_flag=True, help="Roll back what handlers write.")
@click.option("--url", help="The receiver's public address.  [default: this machine's]")
@click.option("--source", "name", help="The pipeline's name here.  [default: default, or the first that is free]")
@commands.with_app
def onboard(
    client: str, customer: str | None, headers: str | None, test_mode: bool, url: str | None, name: str | None
) -> None:
    """Make a pipeline's GUID and secret, and print its settings and URL. The output can go straight into .env."""
    if not NAME.fullmatch(client):
        raise click.BadParameter("use letters, digits and hyphens", param_hint="--client")
    if customer and not re.fullmatch(r"[\w.~-]+", customer, re.ASCII):
        raise click.BadParameter("use letters, digits and _ - . ~", param_hint="--customer")
    taken = {source.name for source in settings().sources.values() if source.provider == provider.name}
    name = commands.source_name(name or _free_name(taken))
    if name in taken:
        raise click.ClickException(f"The pipeline {name} exists already. Name a new one with --source.")

    values = {"CLIENT": client, "ID": str(uuid.uuid4()), "SECRET": base64.b64encode(secrets.token_bytes(32)).decode()}
    if customer:
        values["CUSTOMER"] = customer
    if test_mode:
        values["TEST_MODE"] = "1"
    if headers:
        values |= HEADER_SETS[headers]

    address = url or local.url(settings().environ, settings().instance_path)
    say("# Add these settings and restart. Then give the sender the secret and this URL:")
    say(f"# {commands.one_line(address.rstrip('/'))}/api/webhooks/incoming/{client}/{values['ID']}")
    for setting, value in values.items():
        say(f"{commands.prefix_of(provider, name)}{setting}={value}")


def _free_name(taken: set[str]) -> str:
    """Return the first of default, pipeline2, pipeline3 and so on that is not taken."""
    if "default" not in taken:
        return "default"
    names = (f"pipeline{number}" for number in count(2))
    return next(name for name in names if name not in taken)
