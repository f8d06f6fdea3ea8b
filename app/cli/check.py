from collections.abc import Iterator

import click
import sqlalchemy as sa
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from flask import current_app
from redis import RedisError

from app import queue, rates
from app.cli.common import api_url_from_last_event, database_advice, say, upgrade_advice, with_app
from app.config import settings
from app.models import db
from app.providers import PROVIDERS
from app.providers.api import Api, ApiError
from app.store import counts, intake

Finding = tuple[str, str]  # "ok", "note" or "FAIL", and a sentence


@click.command()
@with_app
def check() -> None:
    """Try the settings, database, migrations, Redis, workers and each API credential.

    Exits 1 if something must be fixed.
    """
    failed = False
    for test in (_settings, _database, _redis, _credentials):
        for level, sentence in test():
            failed |= level == "FAIL"
            say(f"{level:<5} {sentence}")
    if failed:
        raise SystemExit(1)


def _settings() -> Iterator[Finding]:
    if sources := settings().sources.values():
        yield "ok", f"Sources: {', '.join(map(str, sources))}."
    else:
        yield ("FAIL", "No source is set up, so every webhook gets 404. Set a <PROVIDER>_SECRET; see .env.example.")
    yield from (("note", warning) for warning in settings().warnings)
    if not ((settings().admin_password and settings().secret_key) or settings().redis_socket):
        yield "note", "The dashboard is off until both ADMIN_PASSWORD and SECRET_KEY are set."


def _database() -> Iterator[Finding]:
    try:
        with db.engine.connect() as connection:
            applied = set(MigrationContext.configure(connection).get_current_heads())
        yield "ok", f"The database answers ({db.engine.dialect.name})."
        if applied != set(ScriptDirectory(current_app.extensions["migrate"].directory).get_heads()):
            yield "FAIL", f"The database's migrations are not up to date. {upgrade_advice()}"
            return
        intake.probe()
        yield "ok", "Migrations are up to date, and events can be stored."
        for key, number in counts.read("events").items():
            if number and key.label == "pending" and (key.provider, key.source) not in settings().sources:
                yield (
                    "FAIL",
                    f"{number} events wait for {key.provider}/{key.source}. Set it up again, or discard them.",
                )
    except (sa.exc.SQLAlchemyError, intake.Unavailable) as error:
        yield "FAIL", database_advice(error)


def _redis() -> Iterator[Finding]:
    try:
        queue.connect(settings(), timeout=3).set("receiver:check", 1, ex=1)  # a full Redis still answers a ping
    except RedisError as error:
        yield "FAIL", f"Redis: {queue.describe(error)}"
        return
    yield "ok", "Redis answers."
    if workers := queue.live_workers():
        yield "ok", f"Workers running: {workers}."
    else:
        yield "FAIL", "No worker is running, so events are stored but not handled. Start `receiver worker`."


def _credentials() -> Iterator[Finding]:
    for source in (source for source in settings().sources.values() if source.can_call_api):
        url = api_url_from_last_event(source) + (PROVIDERS[source.provider].api_probe or "/")
        if "{" in url:
            yield ("note", f"{source}: the API's URL comes from each event, so it cannot be tried before the first.")
            continue
        try:
            Api(PROVIDERS[source.provider], source).json("GET", url)
            yield "ok", f"{source}: the API accepts the credential."
        except rates.Paused as paused:
            yield "note", f"{source}: the credential was not tried. {paused}."
        except ApiError as error:
            if error.status == 404:
                yield ("note", f"{source}: the credential was not refused, but {error}; check {source.prefix}API_URL.")
            else:
                yield "FAIL", f"{source}: {error}."
