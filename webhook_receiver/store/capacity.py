"""Whether the processes' pools fit PostgreSQL's limit on connections."""

from collections.abc import Iterator
from contextlib import suppress

import sqlalchemy as sa

from webhook_receiver.context import settings
from webhook_receiver.lib.env import Env
from webhook_receiver.store.database import POOL_SIZE, engine, on_postgresql

WORKER_PROCESSES = 3
SMALLEST_PLAN = 20
_LIMIT = sa.text("""
SELECT least(
    current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int,
    (SELECT nullif(rolconnlimit, -1) FROM pg_roles WHERE rolname = current_user),
    (SELECT nullif(datconnlimit, -1) FROM pg_database WHERE datname = current_database())
)""")


def start_up_warnings(web_processes: int | None = None, worker_processes: int = WORKER_PROCESSES) -> list[str]:
    return [*settings().warnings, *advice(web_processes, worker_processes)]


def advice(web_processes: int | None = None, worker_processes: int = WORKER_PROCESSES) -> Iterator[str]:
    """What to lower, if anything. It leaves no connection open, since its callers go on to fork."""
    if not (on_postgresql() and settings().standalone):  # only a host knows what its own pools hold
        return
    web_processes = web_processes or int(Env(settings().environ).number("WEB_CONCURRENCY", 2, least=1))
    most = web_processes * (POOL_SIZE + 1) + worker_processes * POOL_SIZE + 1
    holding = f"Web and worker can hold {most} database connections"
    lower = f"lower WEB_CONCURRENCY ({web_processes}) or the worker's --processes ({worker_processes})"
    limit = None
    with suppress(sa.exc.SQLAlchemyError), engine().connect() as connection:
        connection.detach()
        limit = connection.scalar(_LIMIT)
    if limit and most > limit:
        yield f"{holding}, and the database allows {limit}: {lower}."
    elif limit and 2 * most > limit:
        yield f"{holding}, and the database allows {limit}. If old and new processes overlap in a deploy, {lower}."
    elif most > SMALLEST_PLAN:
        yield f"{holding}. If your plan allows only {SMALLEST_PLAN}, as the smallest do, {lower}."
