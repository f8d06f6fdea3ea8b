import base64
import re
import secrets
import uuid

import click

from webhook_receiver import commands, settings
from webhook_receiver.commands import say
from webhook_receiver.lib import local

from . import NAME, provider

group = click.Group("linked2", help="Make Linked2 pipelines.")
HEADER_SETS = {
    "mystore": ("X-no-mystore-hmac-sha256", "X-no-mystore-topic", "X-no-mystore-host"),
    "shopify": ("X-shopify-hmac-sha-256", "X-shopify-topic", "X-shopify-shop-domain", "X-shopify-test"),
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
    free = (each for each in ("default", *(f"pipeline{n}" for n in range(2, len(taken) + 3))) if each not in taken)
    if (name := commands.source_name(name or next(free))) in taken:
        raise click.ClickException(f"The pipeline {name} exists already. Name a new one with --source.")
    values = {"CLIENT": client, "ID": uuid.uuid4(), "SECRET": base64.b64encode(secrets.token_bytes(32)).decode()}
    values |= {"CUSTOMER": customer, "TEST_MODE": int(test_mode)}
    names = ("SIGNATURE_HEADER", "TOPIC_HEADER", "CUSTOMER_HEADER", "TEST_HEADER")
    values |= dict(zip(names, HEADER_SETS.get(headers or "", ()), strict=False))
    address = (url or local.url(settings().environ, settings().instance_path)).rstrip("/")
    say("# Add these settings and restart. Then give the sender the secret and this URL:")
    say(f"# {commands.one_line(address)}/api/webhooks/incoming/{client}/{values['ID']}")
    say(
        "\n".join(
            f"{commands.prefix_of(provider, name)}{setting}={value}" for setting, value in values.items() if value
        )
    )
