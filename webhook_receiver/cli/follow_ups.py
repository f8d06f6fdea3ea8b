"""The `follow-ups` command, which shows why work that was put on `queue()` failed."""

import click
from redis import RedisError

from webhook_receiver.cli.common import one_line, say, with_app
from webhook_receiver.context import settings
from webhook_receiver.store import queues, redis


@click.command("follow-ups")
@click.option("--limit", type=click.IntRange(1, 10_000), default=10, show_default=True)
@with_app
def follow_ups(limit: int) -> None:
    """Show the newest follow-ups on `queue()` that have failed, each with its traceback."""
    try:
        failed = queues.failed_follow_ups(limit)
        results = [rq_job.latest_result() for rq_job in failed]
    except RedisError as error:
        raise click.ClickException(redis.describe(error)) from None
    if not failed:
        say("No follow-up has failed.")
        return
    for rq_job, result in zip(failed, results, strict=True):
        say(f"{one_line(queues.function_of(rq_job))}, RQ job {one_line(rq_job.id)}")
        traceback = result.exc_string if result else None
        say(settings().redact(traceback or "RQ kept no traceback.\n"))
    say(f"To queue them all again: rq requeue --all --serializer json --queue {queues.queue_name()}")
