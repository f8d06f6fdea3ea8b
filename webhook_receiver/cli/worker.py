"""The `worker` command."""

from functools import partial

import click

from webhook_receiver.cli.common import say, with_app
from webhook_receiver.lib import logs
from webhook_receiver.store import capacity


@click.command()
@click.option(
    "--processes",
    type=click.IntRange(1, 64),
    default=capacity.WORKER_PROCESSES,
    show_default=True,
    help="How many processes fetch and handle. One source never holds them all, unless there is only one.",
)
@partial(with_app, loads_sources=False)  # A loader's table may not be there yet.
def worker(processes: int) -> None:
    """Fetch and handle events, with retries, sweeping and pruning, and run jobs and follow-ups.

    Run as many as you like, on any machines that share the database and Redis.
    """
    from webhook_receiver.worker.pool import Pool  # Imported here, so that the web processes do not load it.

    if not logs.logger.hasHandlers():  # A host that has set up no logging would otherwise hear nothing.
        logs.configure()
    for warning in capacity.start_up_warnings(worker_processes=processes):
        say(f"Warning: {warning}", err=True)
    Pool(processes).run()
