"""Typed settings, from app.config and the environment."""

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import sqlalchemy as sa
from redis.connection import parse_url

from webhook_receiver import handlers
from webhook_receiver.lib.env import OWN_PREFIX, Env, SettingError, with_prefixed
from webhook_receiver.lib.text import digest

RETRY_SCHEDULE = "2,10,30,120,600,1800,3600,7200,14400,28800,28800"  # about a day in all
SHORTEST_LOADED_SECRET = 8  # characters, of one that is redacted


@dataclass(frozen=True)
class Source:
    """One account at one provider, with its settings."""

    provider: str
    name: str
    prefix: str
    """What the names of its settings begin with, such as ACME_ or ACME__EU__."""
    secrets: tuple[str, ...] = field(repr=False)
    """Its signing secrets, the current one first."""
    api_token: str = field(repr=False)
    api_url: str
    api_rate: int
    max_age: float
    options: Mapping[str, str] = field(repr=False, hash=False)
    """The provider's own settings, as `Provider.configure` has read them."""
    prefetch: bool = True
    """Whether what no handler needs is fetched and stored all the same."""
    is_loaded: bool = False
    """Whether it comes from a source loader, and not from the environment."""

    def __str__(self) -> str:
        return f"{self.provider}/{self.name}"

    @property
    def key(self) -> tuple[str, str]:
        """The provider and name, under which `settings().sources` holds the source."""
        return self.provider, self.name

    @property
    def queue_name(self) -> str:
        """The name of the source's RQ queue, before any prefix that a host adds."""
        return self.provider if self.name == "default" else f"{self.provider}-{self.name}"

    @property
    def can_call_api(self) -> bool:
        """Whether the source has both an API and a credential for it."""
        return bool(self.api_url and self.api_token)


def blank_source(provider: str, name: str) -> Source:
    """Make a source that has a name and no settings."""
    return Source(provider, name, prefix="", secrets=(), api_token="", api_url="", api_rate=0, max_age=0, options={})


JOBS = blank_source("receiver", "jobs")
"""The source that handlers' jobs are stored under. It takes no webhooks, so `settings().sources` leaves it out."""


@dataclass(frozen=True, repr=False, eq=False)
class Settings:
    """The receiver's settings for one app. docs/settings.md describes them."""

    standalone: bool  # whether the app is nothing but a receiver
    demo: bool
    instance_path: Path
    database_url: sa.URL
    redis_url: str
    redis_socket: Path | None  # set when Redis is the embedded server
    redis_tls_verify: bool
    admin_password: str
    secret_key: str
    retry_schedule: tuple[float, ...]
    sweep_seconds: float
    lease_seconds: float
    handler_timeout: float
    retention_days: float
    sources: Mapping[tuple[str, str], Source]  # by provider and name; `sources.refresh` keeps the loaded ones here
    source_warnings: tuple[str, ...]
    environ: Mapping[str, str]
    resource_types: Mapping[str, Collection[str]]  # by provider

    @property
    def warnings(self) -> tuple[str, ...]:
        """Likely mistakes in the settings and the handlers. Handlers may be imported after the Receiver is set up."""
        return (*self.source_warnings, *handlers.mistakes(self.resource_types))

    @property
    def table_prefix(self) -> str:
        """What the names of the receiver's tables begin with."""
        return "" if self.standalone else "receiver_"

    @property
    def command(self) -> str:
        """What the operator types, for messages that say what to run."""
        if self.demo:
            return "receiver --demo"
        return "receiver" if self.standalone else "flask receiver"

    def name_of(self, setting: str) -> str:
        """Return the name that a message should give one of the receiver's own settings, such as REDIS_URL."""
        if self.standalone and OWN_PREFIX + setting not in self.environ:
            return setting
        return OWN_PREFIX + setting

    @cached_property
    def sources_and_jobs(self) -> Mapping[tuple[str, str], Source]:
        """Every source that workers serve: those in `sources`, and JOBS."""
        return {JOBS.key: JOBS, **self.sources}

    def redact(self, text: str, *more: str) -> str:
        """Blank out every secret that we hold, and any that are given, in text that someone else's code wrote."""
        found = [secret for secret in (*self._secrets, *_spellings(more)) if secret in text]
        for secret in sorted(found, key=len, reverse=True):  # One secret may be part of another.
            text = text.replace(secret, "[secret]")
        return text

    @cached_property
    def _secrets(self) -> set[str]:
        redis_password = unquote(urlsplit(self.redis_url).password or "")
        secrets = [self.admin_password, self.secret_key, self.database_url.password or "", redis_password]
        for source in self.sources.values():
            own = [*source.secrets, source.api_token, source.options.get("API_PASSWORD", "")]
            # A customer could choose a secret such as "e", and blanking that would garble everyone's errors.
            secrets += [secret for secret in own if not source.is_loaded or len(secret) >= SHORTEST_LOADED_SECRET]
        return _spellings(secrets)


def _spellings(secrets: Iterable[str]) -> set[str]:
    """Return each secret as it is, and as a URL would spell it."""
    return {spelling for secret in secrets if secret for spelling in (secret, quote(secret, safe=""))}


class _OwnSettings(Env):
    """Reads the receiver's own settings, where RECEIVER_<NAME> wins over the bare name."""

    def __init__(self, values: Mapping[str, str], standalone: bool) -> None:
        super().__init__(with_prefixed(values))
        self._standalone = standalone

    def error(self, name: str, problem: str) -> SettingError:
        """Return an error that names the setting as it was given."""
        if self.has(OWN_PREFIX + name):
            return SettingError(OWN_PREFIX + name, problem)
        if self._standalone:
            return SettingError(name, problem)
        if not self.has(name):  # Its default is at fault.
            return SettingError(OWN_PREFIX + name, problem)
        return SettingError(name, f"{problem}. If it is your app's own setting, leave it, and set {OWN_PREFIX}{name}")


def from_flask(config: Mapping[str, Any]) -> dict[str, str]:
    """Return the values of app.config that could be settings, as the environment would spell them."""
    texts = {}
    for name, value in config.items():
        if isinstance(value, str | int | float | Path):
            texts[name] = str(value)
        elif isinstance(value, list | tuple):
            texts[name] = ",".join(map(str, value))
        elif isinstance(value, bytes) and name in ("SECRET_KEY", f"{OWN_PREFIX}SECRET_KEY"):
            texts[name] = value.hex()
    return texts


def instance_path(environ: Mapping[str, str]) -> Path:
    """Return the folder for local state, as an absolute path."""
    return _instance_path(_OwnSettings(environ, standalone=True))


def load_settings(
    environ: Mapping[str, str],
    database_url: sa.URL,
    sources: list[Source],
    warnings: list[str],
    resource_types: Mapping[str, Collection[str]],
    standalone: bool,
) -> Settings:
    """Read and check the receiver's own settings. Raise SettingError for the first that is wrong."""
    env = _OwnSettings(environ, standalone)
    instance = _instance_path(env)
    if env.text("REDIS_URL"):
        redis_socket = None
        redis_url = _redis_url(env)
    else:
        redis_socket = _socket_path(instance)
        redis_url = f"unix://{quote(str(redis_socket))}"
    return Settings(
        standalone=standalone,
        demo=standalone and env.flag("RECEIVER_DEMO"),
        instance_path=instance,
        database_url=database_url,
        redis_url=redis_url,
        redis_socket=redis_socket,
        redis_tls_verify=env.flag("REDIS_TLS_VERIFY", True),
        admin_password=env.text("ADMIN_PASSWORD"),
        secret_key=_secret_key(env, standalone),
        retry_schedule=env.numbers("RETRY_SCHEDULE", RETRY_SCHEDULE),
        sweep_seconds=env.number("SWEEP_SECONDS", 15, least=0.05),
        lease_seconds=env.number("LEASE_SECONDS", 60, least=0.5),
        handler_timeout=env.number("HANDLER_TIMEOUT", 120, least=0.1),
        retention_days=_retention_days(env, sources),
        sources={source.key: source for source in sources},
        source_warnings=tuple(warnings),
        environ=env.values,
        resource_types=resource_types,
    )


def _instance_path(env: Env) -> Path:
    return Path(env.text("INSTANCE_PATH", "instance")).expanduser().resolve()


def _secret_key(env: Env, standalone: bool) -> str:
    if standalone:
        return env.text("SECRET_KEY")
    return env.values.get("SECRET_KEY", "")  # A host's key is not checked, since Flask lets it be any text.


def _retention_days(env: Env, sources: list[Source]) -> float:
    days = env.number("RETENTION_DAYS", 30, least=0.000001)
    if days > 36500:
        raise env.error("RETENTION_DAYS", "must be 36500 at most")
    for source in sources:
        if source.max_age >= days * 86400:
            raise env.error("RETENTION_DAYS", f"must outlast {source.prefix}MAX_AGE, or a replay could pass")
    return days


def _redis_url(env: Env) -> str:
    url = env.text("REDIS_URL")
    try:
        parse_url(url)
    except ValueError:
        raise env.error("REDIS_URL", "must be a redis://, rediss:// or unix:// URL") from None
    return url


def _socket_path(instance: Path) -> Path:
    """Return where the embedded Redis listens: in the instance folder, unless that path is too long for a socket."""
    path = instance / "valkey" / "socket"
    if len(os.fsencode(path)) < 100:
        return path
    return Path("/tmp") / f"receiver-{os.getuid()}-{digest(str(instance))[:16]}" / "socket"
