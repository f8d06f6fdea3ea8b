import click
from flask import current_app

from app.cli.common import say, with_app
from app.config import settings


@click.command()
@click.option("--processes", type=click.IntRange(1, 64), default=2, show_default=True, help="How many run handlers.")
@with_app
def worker(processes: int) -> None:
    """Fetch and handle events, with retries, sweeping and pruning.

    Run as many as you like, on any machines that share the database and Redis.
    """
    from app.worker.supervisor import supervise  # the web processes have no use for it

    for warning in settings().warnings:
        say(f"Warning: {warning}", err=True)
    supervise(current_app._get_current_object(), processes)  # type: ignore[attr-defined]
