"""Warnings for start-up, chiefly of whether the processes' pools fit PostgreSQL's limit on connections."""

from collections.abc import Iterator

import sqlalchemy as sa

from webhook_receiver.context import settings
from webhook_receiver.lib.env import Env
from webhook_receiver.store.database import POOL_SIZE, engine, on_postgresql

WORKER_PROCESSES = 3
SMALLEST_PLAN = 20  # The connections that the smallest hosted databases allow.
MAX_WARNINGS = 20  # At start-up, about settings and handlers. Each of thousands of sources may have one.
_LIMIT = sa.text("""
SELECT least(
    current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int,
    (SELECT nullif(rolconnlimit, -1) FROM pg_roles WHERE rolname = current_user),
    (SELECT nullif(datconnlimit, -1) FROM pg_database WHERE datname = current_database())
)""")


def start_up_warnings(web_processes: int | None = None, worker_processes: int = WORKER_PROCESSES) -> list[str]:
    """Return what a web or worker process should warn of as it starts."""
    warnings = list(settings().warnings)
    if len(warnings) > MAX_WARNINGS:
        rest = f"And {len(warnings) - MAX_WARNINGS:,} more. `{settings().command} check --all-sources` lists them."
        warnings = [*warnings[:MAX_WARNINGS], rest]
    return [*warnings, *advice(web_processes, worker_processes)]


def advice(web_processes: int | None = None, worker_processes: int = WORKER_PROCESSES) -> Iterator[str]:
    """Yield a sentence on what to lower, if the processes could run out of connections."""
    if not (on_postgresql() and settings().standalone):  # Only a host knows what its own pools hold.
        return
    if not web_processes:
        web_processes = int(Env(settings().environ).number("WEB_CONCURRENCY", 2, least=1))
    # A web process has a pool and the inbox's connection. The worker has a pool in each child, and one of its own.
    most = web_processes * (POOL_SIZE + 1) + worker_processes * POOL_SIZE + 1
    holding = f"Web and worker can hold {most} database connections"
    lower = f"lower WEB_CONCURRENCY ({web_processes}) or the worker's --processes ({worker_processes})"
    limit = _connection_limit()
    if limit and most > limit:
        yield f"{holding}, and the database allows {limit}: {lower}."
    elif limit and 2 * most > limit:
        yield f"{holding}, and the database allows {limit}. If old and new processes overlap in a deploy, {lower}."
    elif most > SMALLEST_PLAN:
        yield f"{holding}. If your plan allows only {SMALLEST_PLAN}, as the smallest do, {lower}."


def _connection_limit() -> int | None:
    """Return how many connections the database allows us, or None if it does not answer."""
    try:
        with engine().connect() as connection:
            connection.detach()  # The connection must not stay in the pool, since the caller goes on to fork.
            return connection.scalar(_LIMIT)
    except sa.exc.SQLAlchemyError:
        return None
