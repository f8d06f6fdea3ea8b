"""Reads each provider's sources from the settings.

ACME_SECRET makes the source `default`, and ACME__EU__SECRET one named `eu`.
"""

import re
from collections.abc import Collection, Mapping

from webhook_receiver.config import Source
from webhook_receiver.lib.env import Env, SettingError
from webhook_receiver.lib.http import is_safe_url
from webhook_receiver.provider import Provider

SOURCE_NAME = re.compile(r"[a-z0-9]+([_-][a-z0-9]+)*")


def load_sources(providers: Collection[Provider], environ: Mapping[str, str]) -> tuple[list[Source], list[str]]:
    """Return the sources, and the warnings that start-up should give about their settings."""
    by_path: dict[str, Source] = {}
    warnings = []
    for provider in providers:
        for name, variables in _variables_by_source(provider, environ).items():
            env = Env(environ, prefix_of(provider, name))
            if not env.has("SECRET"):
                warnings.append(f"{variables[0]} has no effect until {env.prefix}SECRET is set.")
                continue
            source = load_source(provider, name, env)
            path = provider.path(source).lower()
            if path in by_path:
                raise SettingError(f"{source.prefix}*", f"and {by_path[path].prefix}* give two sources the same URL")
            by_path[path] = source
            warnings += [f"{stray} is not a setting." for stray in variables if stray not in env.asked]
            if source.api_url and not source.api_token:
                warnings.append(f"{env.prefix}API_TOKEN is not set: {source} is handled with nothing fetched.")
    if "PREFETCH" in environ:
        warnings.append("PREFETCH has no effect by itself. It is set for each source, as in <PROVIDER>_PREFETCH.")
    return list(by_path.values()), warnings


def load_source(provider: Provider, name: str, env: Env) -> Source:
    """Read one source's settings. It may lack a secret, as it does when a command is about to obtain one."""
    source = Source(
        provider=provider.name,
        name=name,
        prefix=env.prefix,
        secrets=_secrets(env),
        api_token=env.text("API_TOKEN"),
        api_url=env.text("API_URL", provider.api_url).rstrip("/"),
        api_rate=_api_rate(provider, env),
        max_age=env.number("MAX_AGE", provider.max_age) if provider.max_age else 0,
        options={},
        prefetch=env.flag("PREFETCH", True),
    )
    if not source.api_token.isascii():
        raise env.error("API_TOKEN", "holds a character that is not ASCII")
    if source.api_url and (not is_safe_url(source.api_url) or re.search(r"[?#\s]", source.api_url)):
        raise env.error("API_URL", "must be https (http on loopback only), with no user, query or fragment")
    return provider.configure(env, source)


def prefix_of(provider: Provider, name: str) -> str:
    """Return what the names of a source's settings begin with."""
    if name == "default":
        return f"{provider.name}_".upper()
    return f"{provider.name}__{name}__".upper()


def _secrets(env: Env) -> tuple[str, ...]:
    secret = env.text("SECRET")
    previous = env.text("SECRET_PREVIOUS")
    if env.has("SECRET") and not secret:
        raise env.error("SECRET", "is blank; give it the signing secret or remove it")
    if not secret:
        return ()
    return (secret, previous) if previous else (secret,)


def _api_rate(provider: Provider, env: Env) -> int:
    rate = env.number("API_RATE", provider.api_rate)
    if not rate.is_integer():
        raise env.error("API_RATE", "must be a whole number of calls a minute")
    return int(rate)


def _variables_by_source(provider: Provider, environ: Mapping[str, str]) -> dict[str, list[str]]:
    """Group the variables that begin with the provider's name, by the name of the source that each is for."""
    default_prefix = prefix_of(provider, "default")
    found: dict[str, list[str]] = {}
    for variable in sorted(each for each in environ if each.startswith(default_prefix)):
        is_named = variable.startswith(f"{default_prefix}_")
        name = variable.split("__")[1].lower() if is_named else "default"
        if not SOURCE_NAME.fullmatch(name) or not variable.startswith(prefix_of(provider, name)):
            example = f"{default_prefix}SECRET or {prefix_of(provider, 'name')}SECRET"
            raise SettingError(ascii(variable)[1:-1], f"should have the form of {example}, in capitals")
        found.setdefault(name, []).append(variable)
    return found
