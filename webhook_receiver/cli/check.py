"""The `check` command, which tries each part of the set-up and says what to fix."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Literal, NamedTuple

import click
import sqlalchemy as sa
from flask import current_app
from redis import RedisError
from rq.suspension import is_suspended

from webhook_receiver import handlers
from webhook_receiver.cli import schema
from webhook_receiver.cli.common import (
    api_url_from_last_event,
    database_advice,
    say,
    source_name,
    upgrade_advice,
    with_app,
)
from webhook_receiver.config import JOBS, Source, from_flask
from webhook_receiver.context import current, settings
from webhook_receiver.fetching.api import Api, ApiError
from webhook_receiver.lib.streams import MIB
from webhook_receiver.lib.text import plural
from webhook_receiver.provider import provider_of
from webhook_receiver.recovery import diagnosis
from webhook_receiver.sources import loader, problems
from webhook_receiver.store import capacity, counts, events, intake, queues, rates, redis, upkeep, waits
from webhook_receiver.store.database import engine
from webhook_receiver.worker import liveness

FEW = 20  # Unless asked, `check` lists no more sources of one provider than this, nor more findings of one kind.


class Finding(NamedTuple):
    """One line of the report."""

    level: Literal["ok", "note", "FAIL"]
    sentence: str


@dataclass(frozen=True)
class Scope:
    """How much `check` says about single sources, of which there may be thousands."""

    sources: list[Source]  # The sources that it names, and whose credentials it tries.
    most: int | None  # The most findings of one kind that it prints, or None for all.

    def shorten(self, findings: list[Finding]) -> list[Finding]:
        """Replace the findings that are over the limit with one that counts them."""
        if self.most is None or len(findings) <= self.most:
            return findings
        rest = findings[self.most :]
        return [*findings[: self.most], Finding(rest[0].level, f"And {len(rest):,} more. --all-sources lists them.")]

    def own_first(self, sources: Iterable[Source]) -> list[Source]:
        """Move the scope's own sources to the front, so that their findings are not the ones cut off."""
        own = set(self.sources)
        return sorted(sources, key=lambda source: source not in own)


@click.command()
@click.option("--source", "names", metavar="NAME", multiple=True, help="Try this source's credential, and no other.")
@click.option("--all-sources", is_flag=True, help="List every source and try its credential, however many there are.")
@with_app
def check(names: tuple[str, ...], all_sources: bool) -> None:
    """Try the settings, database, migrations, Redis, workers and each API credential.

    A provider with more than 20 sources is summed up, and its API is called only if you give one of the options.
    Exits 1 if something must be fixed.
    """
    if names and all_sources:
        raise click.UsageError("Give --source or --all-sources, not both.")
    scope = _scope(names, all_sources)
    failed = False
    for finding in chain(_settings(scope), _database(scope), _redis(), _credentials(scope)):
        say(f"{finding.level:<5} {finding.sentence}")
        if finding.level == "FAIL":
            failed = True
    if failed:
        raise SystemExit(1)


def _scope(names: tuple[str, ...], all_sources: bool) -> Scope:
    sources = list(settings().sources.values())
    if all_sources:
        return Scope(sources, most=None)
    if names:
        wanted = set(map(source_name, names))
        unknown = wanted - {source.name for source in sources}
        if unknown:
            raise click.ClickException(f"There is no source named {min(unknown)}.")
        return Scope([source for source in sources if source.name in wanted], FEW)
    by_provider = Counter(source.provider for source in sources)
    return Scope([source for source in sources if by_provider[source.provider] <= FEW], FEW)


def _left_out(scope: Scope) -> list[Source]:
    own = set(scope.sources)
    return [source for source in settings().sources.values() if source not in own]


# The settings


def _settings(scope: Scope) -> Iterator[Finding]:
    config = settings()
    if config.sources:
        others = Counter(source.provider for source in _left_out(scope))
        listed = [str(source) for source in scope.sources]
        listed += [f"{number:,} of {provider}" for provider, number in others.items()]
        yield Finding("ok", f"Sources: {', '.join(listed)}.")
    elif loader.registered:
        yield Finding("note", "There is no source yet.")
    else:
        yield Finding("FAIL", "No source is set up, so every webhook gets 404. Set a <PROVIDER>_SECRET.")

    for registration in handlers.registrations():
        yield Finding("ok", f"Handler: {registration}.")
    if not handlers.registrations():
        yield Finding("note", "No handler is registered, so events end done with nothing run.")

    faults, warnings = problems()
    yield from scope.shorten([Finding("FAIL", fault) for fault in faults])
    yield from scope.shorten([Finding("note", warning) for warning in (*config.warnings, *warnings)])
    if current().dashboard:
        yield from _dashboard()


def _dashboard() -> Iterator[Finding]:
    config = settings()
    if config.standalone and config.redis_socket:  # The app is run by `up`, which makes both settings itself.
        return
    password = config.name_of("ADMIN_PASSWORD")
    is_bare_key = "ADMIN_PASSWORD" in from_flask(current_app.config) and password not in config.environ
    if not (config.admin_password and config.secret_key):
        yield Finding("note", f"The dashboard is off until both {password} and SECRET_KEY are set.")
    elif is_bare_key and not config.standalone:
        problem = "The dashboard's password is ADMIN_PASSWORD in app.config, which your app may use for something else"
        yield Finding("note", f"{problem}. Set {password} to give the dashboard one of its own.")


# The database, and what it says of the sources


def _database(scope: Scope) -> Iterator[Finding]:
    try:
        engine().connect().close()
        yield Finding("ok", f"The database answers ({engine().dialect.name}).")
        for advice in capacity.advice():
            yield Finding("note", advice)

        about_tables = _migrations() if settings().standalone else _hosts_tables()
        for finding in about_tables:
            yield finding
            if finding.level == "FAIL":
                return  # The rest needs the tables.

        yield from _storage()
        yield from _sources(scope)
    except (sa.exc.SQLAlchemyError, intake.Unavailable) as error:
        yield Finding("FAIL", database_advice(error))


def _migrations() -> Iterator[Finding]:
    if "migrate" not in current_app.extensions:
        return
    from webhook_receiver.store import versions  # This needs Alembic, which a host may lack.

    ahead = versions.ahead(versions.applied())
    if ahead:
        yield Finding("note", ahead)
    elif versions.applied() != set(versions.scripts().get_heads()):
        yield Finding("FAIL", f"The database's migrations are not up to date. {upgrade_advice()}")


def _hosts_tables() -> Iterator[Finding]:
    missing = schema.missing()
    if missing.columns:
        yield Finding("FAIL", f"The database lacks {', '.join(missing.tables + missing.columns)}. {upgrade_advice()}")
    elif missing.tables:
        yield Finding("FAIL", f"The database lacks {', '.join(missing.tables)}. {upgrade_advice(only_tables=True)}")
    elif missing.unique_indexes:
        problem = f"The database lacks {', '.join(missing.unique_indexes)}, without which duplicates cannot be told"
        yield Finding("FAIL", f"{problem}. {upgrade_advice()}")
    elif missing.indexes:
        yield Finding("note", f"The database lacks these indexes: {', '.join(missing.indexes)}. {upgrade_advice()}")


def _storage() -> Iterator[Finding]:
    for sentence in upkeep.mend_sequences():
        yield Finding("note", sentence)
    intake.probe(MIB)  # The probe is as large as a batch, since a disk that is nearly full still takes a small row.
    if settings().standalone:
        yield Finding("ok", "Migrations are up to date, and events can be stored.")
    else:
        yield Finding("ok", "The receiver's tables have all their columns, and events can be stored.")
    megabytes = upkeep.size() / 1e6
    retention = f"{settings().name_of('RETENTION_DAYS')} at {settings().retention_days:g}"
    yield Finding("ok", f"The database holds {megabytes:,.1f} MB, with {retention}.")


def _sources(scope: Scope) -> Iterator[Finding]:
    backlogs: Counter[Source] = Counter()
    stranded = []
    totals = events.totals()
    failed_jobs = totals[counts.Count("events", *JOBS.key, "failed")]
    if failed_jobs:
        command = f"{settings().command} events list --provider {JOBS.provider} --state failed"
        yield Finding("note", f"{_have_failed(failed_jobs, 'job')}. See `{command}`.")
    for key, number in totals.items():
        if key.label != "pending" or not number:
            continue
        source = settings().sources_and_jobs.get((key.provider, key.source))
        if source:
            backlogs[source] = number
        else:
            problem = f"{number} events wait for {key.provider}/{key.source}"
            stranded.append(Finding("FAIL", f"{problem}. Set it up again, or discard them."))
    yield from scope.shorten(stranded)
    yield from scope.shorten(_stalled(scope))
    yield from _behind(scope, backlogs)
    yield from _refusing(scope)


def _stalled(scope: Scope) -> list[Finding]:
    if not liveness.workers():  # `_redis` reports that, once for all sources.
        return []
    redis_url = settings().name_of("REDIS_URL")
    cure = f"See that the workers have this source's settings and this {redis_url}, and that not all of them hang."
    return [
        Finding("FAIL", f"{source} has events that could run, and no worker takes them. {cure}")
        for source in scope.own_first(liveness.stalled())
    ]


def _behind(scope: Scope, backlogs: Counter[Source]) -> Iterator[Finding]:
    """Say when the longest backlogs will be cleared. Each estimate costs a few queries."""
    longest_first = [source for source, _ in backlogs.most_common()]
    for source in scope.own_first(longest_first)[: scope.most]:
        estimate = waits.to_catch_up(source)
        if estimate:
            yield Finding("note", f"{source} is behind. {estimate}")


def _refusing(scope: Scope) -> list[Finding]:
    refusing = diagnosis.refusing()
    command = f"`{settings().command} refusals list`"
    blamed = []
    doubtful = []
    for source in scope.own_first(refusing):
        problem = f"{source}: the latest deliveries were refused for their signatures"
        if refusing[source]:
            advice = f"{refusing[source]}. Check {source.prefix}SECRET, and see {command}."
            blamed.append(Finding("FAIL", f"{problem}. {advice}"))
        else:
            advice = f"That may be a stranger, or a new secret at the provider. See {command}."
            doubtful.append(Finding("note", f"{problem}. {advice}"))
    return scope.shorten(blamed) + scope.shorten(doubtful)


# Redis and the workers


def _redis() -> Iterator[Finding]:
    try:
        with redis.connect(settings(), timeout=3) as connection:
            liveness.try_a_job(connection)
            suspended = is_suspended(connection)
    except RedisError as error:
        yield Finding("FAIL", f"Redis: {redis.describe(error)}")
        return
    yield Finding("ok", "Redis answers, and can run jobs.")

    yield from _failed_follow_ups()

    workers = liveness.workers()
    if suspended:
        yield Finding("FAIL", "RQ is suspended, so events are stored but not handled. Run `rq resume`.")
    elif workers:
        yield Finding("ok", f"Workers running: {workers}.")
    else:
        cure = f"Start `{settings().command} worker`."
        yield Finding("FAIL", f"No worker is running, so events are stored but not handled. {cure}")


def _failed_follow_ups() -> Iterator[Finding]:
    with redis.unless_redis_is_down():
        functions = sorted({queues.function_of(rq_job) for rq_job in queues.failed_follow_ups(FEW)})
        if functions:
            problem = f"{_have_failed(queues.count_failed_follow_ups(), 'follow-up')}: {', '.join(functions)}"
            yield Finding("note", f"{problem}. `{settings().command} follow-ups` shows the tracebacks.")


def _have_failed(number: int, noun: str) -> str:
    return f"{plural(number, noun)} {'has' if number == 1 else 'have'} failed"


# The providers' APIs


def _credentials(scope: Scope) -> Iterator[Finding]:
    for source in scope.sources:
        if source.can_call_api:
            yield _try_credential(source)
    untried = [source for source in _left_out(scope) if source.can_call_api]
    if untried:
        cure = "--source NAME tries one, and --all-sources every one."
        yield Finding("note", f"Not tried: the credentials of {plural(len(untried), 'source')}. {cure}")


def _try_credential(source: Source) -> Finding:
    provider = provider_of(source)
    not_tried = f"{source}: the credential was not tried"
    if not provider.api_probe:
        return Finding("note", f"{not_tried}, since {provider.title} names no call that is safe to try.")
    url = api_url_from_last_event(source) + provider.api_probe
    if "{" in url:
        return Finding("note", f"{not_tried}, since the API's URL comes with the first event.")
    try:
        Api(provider, source).json("GET", url)
    except rates.Paused as paused:
        return Finding("note", f"{not_tried}. {paused}.")
    except ApiError as error:
        if error.status != 404:
            return Finding("FAIL", f"{source}: {error}.")
        cure = f"check {source.prefix}API_URL"
        return Finding("note", f"{source}: the credential could not be tried: {error}; {cure}.")
    return Finding("ok", f"{source}: the API accepts the credential.")
