"""The `resources` command, which shows what was fetched."""

import click

from webhook_receiver.cli import common
from webhook_receiver.store import resources

group = click.Group("resources", help="Inspect what was fetched.")


@group.command()
@click.argument("provider", type=common.PROVIDER)
@click.argument("type")
@click.argument("id")
@common.source_option
@common.with_app
def show(provider: str, type: str, id: str, name: str) -> None:
    """Print the stored copy of a resource as JSON. Exits 1 if there is none."""
    wanted = resources.Name(provider, name.lower(), type, id)
    row = resources.look_up(wanted).get(wanted.key)
    if not row or row.data is None:
        message = "No copy of that resource is stored."
        if row and row.deleted > row.created:
            message += " It was erased when the provider deleted it."
        raise click.ClickException(message)
    common.print_json(row.data, indent=2)
