from collections.abc import Iterator

import click
import sqlalchemy as sa
from flask import current_app
from redis import RedisError
from rq.suspension import is_suspended

from webhook_receiver import handlers
from webhook_receiver.cli.common import api_url_from_last_event, database_advice, say, upgrade_advice, with_app
from webhook_receiver.context import settings
from webhook_receiver.fetching.api import Api, ApiError
from webhook_receiver.lib.streams import MIB
from webhook_receiver.lib.text import plural
from webhook_receiver.provider import provider_of
from webhook_receiver.recovery import diagnosis
from webhook_receiver.store import capacity, counts, intake, rates, redis, upkeep, waits
from webhook_receiver.store.database import engine
from webhook_receiver.store.dispatch import queue_name
from webhook_receiver.worker import liveness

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
        yield ("FAIL", "No source is set up, so every webhook gets 404. Set a <PROVIDER>_SECRET.")
    yield from (("ok", f"Handler: {line}.") for line in handlers.registrations())
    if not handlers.registrations():
        yield "note", "No handler is registered, so events end done with nothing run."
    yield from (("note", warning) for warning in settings().warnings)
    if not ((settings().admin_password and settings().secret_key) or settings().redis_socket):
        yield "note", "The dashboard is off until both ADMIN_PASSWORD and SECRET_KEY are set."


def _database() -> Iterator[Finding]:
    try:
        engine().connect().close()
        yield "ok", f"The database answers ({engine().dialect.name})."
        yield from (("note", advice) for advice in capacity.advice())
        if migrating := settings().standalone and "migrate" in current_app.extensions:
            from webhook_receiver.store import versions  # a host need not have Alembic
        if migrating and (ahead := versions.ahead(versions.applied())):
            yield "note", ahead
        elif migrating and versions.applied() != set(versions.scripts().get_heads()):
            yield "FAIL", f"The database's migrations are not up to date. {upgrade_advice()}"
            return
        yield from (("note", sentence) for sentence in upkeep.mend_sequences())
        intake.probe(MIB)  # as large as a batch, since a disk that is nearly full still takes a small row
        yield "ok", "Migrations are up to date, and events can be stored."
        days = f"{settings().retention_days:g}"
        yield "ok", f"The database holds {upkeep.size() / 1e6:,.1f} MB, with RETENTION_DAYS at {days}."
        yield from _sources()
    except (sa.exc.SQLAlchemyError, intake.Unavailable) as error:
        yield "FAIL", database_advice(error)


def _sources() -> Iterator[Finding]:
    for key, number in counts.read("events").items():
        if number and key.label == "pending" and (key.provider, key.source) not in settings().sources:
            yield "FAIL", f"{number} events wait for {key.provider}/{key.source}. Set it up again, or discard them."
    for source in liveness.stalled() if liveness.workers() else ():
        cure = "See that the workers have this source's settings and this REDIS_URL, and that not all of them hang."
        yield "FAIL", f"{source} has events that could run, and no worker takes them. {cure}"
    for source in settings().sources.values():
        if behind := waits.to_catch_up(source):
            yield "note", f"{source} is behind. {behind}"
    for source, evidence in diagnosis.refusing().items():
        problem = f"{source}: the latest deliveries were refused for their signatures"
        look = f"`{settings().command} refusals list`"
        if evidence:
            yield "FAIL", f"{problem}. {evidence}. Check {source.prefix}SECRET, and see {look}."
        else:
            yield "note", f"{problem}. That may be a stranger, or a new secret at the provider. See {look}."


def _redis() -> Iterator[Finding]:
    try:
        with redis.connect(settings(), timeout=3) as connection:
            liveness.try_a_job(connection)
            suspended = is_suspended(connection)
    except RedisError as error:
        yield "FAIL", f"Redis: {redis.describe(error)}"
        return
    yield "ok", "Redis answers, and can run jobs."
    if failed := liveness.failed_follow_ups():
        cure = f"See the log, then `rq requeue --all --serializer json --queue {queue_name()}`."
        yield "note", f"{plural(failed, 'follow-up job')} {'has' if failed == 1 else 'have'} failed. {cure}"
    if suspended:
        yield "FAIL", "RQ is suspended, so events are stored but not handled. Run `rq resume`."
    elif workers := liveness.workers():
        yield "ok", f"Workers running: {workers}."
    else:
        yield (
            "FAIL",
            f"No worker is running, so events are stored but not handled. Start `{settings().command} worker`.",
        )


def _credentials() -> Iterator[Finding]:
    for source in (source for source in settings().sources.values() if source.can_call_api):
        provider = provider_of(source)
        url = api_url_from_last_event(source) + provider.api_probe
        if not provider.api_probe:
            yield "note", f"{source}: the credential was not tried, since {provider.title} has no api_probe to call."
            continue
        if "{" in url:
            yield "note", f"{source}: the credential was not tried, since the API's URL comes with the first event."
            continue
        try:
            Api(provider, source).json("GET", url)
            yield "ok", f"{source}: the API accepts the credential."
        except rates.Paused as paused:
            yield "note", f"{source}: the credential was not tried. {paused}."
        except ApiError as error:
            if error.status == 404:
                yield "note", f"{source}: the credential could not be tried: {error}; check {source.prefix}API_URL."
            else:
                yield "FAIL", f"{source}: {error}."
