"""The environment as typed settings. docs/settings.md describes each one."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

import sqlalchemy as sa
from flask import current_app
from redis.connection import parse_url

from webhook_receiver.lib.env import Env, SettingError
from webhook_receiver.lib.text import digest

RETRY_SCHEDULE = "2,10,30,120,600,1800,3600,7200,14400,28800,28800"  # about a day in all


@dataclass(frozen=True)
class Source:
    """One account at one provider."""

    provider: str
    name: str
    prefix: str  # of its settings: CHARIOT_ or CHARIOT__SANDBOX__
    secrets: tuple[str, ...] = field(repr=False)  # the current one first
    api_token: str = field(repr=False)
    api_url: str
    api_rate: int
    max_age: float
    options: Mapping[str, str] = field(repr=False, hash=False)  # the provider's own settings

    def __str__(self) -> str:
        return f"{self.provider}/{self.name}"

    @property
    def queue_name(self) -> str:
        return self.provider if self.name == "default" else f"{self.provider}-{self.name}"

    @property
    def can_call_api(self) -> bool:
        return bool(self.api_url and self.api_token)


@dataclass(frozen=True, repr=False)
class Settings:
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
    sources: Mapping[tuple[str, str], Source]  # by provider and name
    warnings: tuple[str, ...]
    environ: Mapping[str, str]

    def redact(self, text: str, *more: str) -> str:
        """Blank out every secret we hold, in text that someone else's code wrote."""
        secrets = [self.admin_password, self.secret_key, self.database_url.password, *more]
        secrets.append(unquote(urlsplit(self.redis_url).password or ""))
        for source in self.sources.values():
            secrets += [*source.secrets, source.api_token, source.options.get("API_PASSWORD")]
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            text = text.replace(secret, "[secret]").replace(quote(secret, safe=""), "[secret]")
        return text


def settings() -> Settings:
    found: Settings = current_app.config["SETTINGS"]
    return found


def instance_path(environ: Mapping[str, str]) -> Path:
    return Path(Env(environ).text("INSTANCE_PATH", "instance")).expanduser().resolve()


def load_settings(environ: Mapping[str, str], sources: list[Source], warnings: list[str]) -> Settings:
    env = Env(environ)
    instance = instance_path(environ)
    retention_days = env.number("RETENTION_DAYS", 30, least=0.000001)
    if retention_days > 36500:
        raise SettingError("RETENTION_DAYS", "must be 36500 at most")
    for source in sources:
        if source.max_age >= retention_days * 86400:
            raise SettingError("RETENTION_DAYS", f"must outlast {source.prefix}MAX_AGE, or a replay could pass")
    socket = None if env.text("REDIS_URL") else _socket_path(instance)
    return Settings(
        demo=env.flag("RECEIVER_DEMO"),
        instance_path=instance,
        database_url=_database_url(env, instance),
        redis_url=f"unix://{quote(str(socket))}" if socket else _redis_url(env),
        redis_socket=socket,
        redis_tls_verify=env.flag("REDIS_TLS_VERIFY", True),
        admin_password=env.text("ADMIN_PASSWORD"),
        secret_key=env.text("SECRET_KEY"),
        retry_schedule=env.numbers("RETRY_SCHEDULE", RETRY_SCHEDULE),
        sweep_seconds=env.number("SWEEP_SECONDS", 15, least=0.05),
        lease_seconds=env.number("LEASE_SECONDS", 60, least=0.5),
        handler_timeout=env.number("HANDLER_TIMEOUT", 120, least=0.1),
        retention_days=retention_days,
        sources={(source.provider, source.name): source for source in sources},
        warnings=tuple(warnings),
        environ=environ,
    )


def _database_url(env: Env, instance: Path) -> sa.URL:
    if not (text := env.text("DATABASE_URL")):
        if env.has("DYNO"):
            raise SettingError("DATABASE_URL", "must be set on Heroku, where the disk is wiped at each restart")
        return sa.URL.create("sqlite", database=str(instance / "receiver.db"))
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        raise SettingError("DATABASE_URL", "is not a URL") from None
    if url.get_backend_name() in ("postgres", "postgresql") and "@" not in (url.host or ""):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return url
    raise SettingError("DATABASE_URL", "must be postgres://user:password@host/name or sqlite:///file")


def _redis_url(env: Env) -> str:
    try:
        parse_url(url := env.text("REDIS_URL"))
    except ValueError:
        raise SettingError("REDIS_URL", "must be a redis://, rediss:// or unix:// URL") from None
    return url


def _socket_path(instance: Path) -> Path:
    path = instance / "valkey" / "socket"
    if len(os.fsencode(path)) < 100:  # the most that a socket's path may be
        return path
    return Path("/tmp") / f"receiver-{os.getuid()}-{digest(str(instance))[:16]}" / "socket"
