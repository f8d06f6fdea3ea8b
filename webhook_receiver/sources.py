"""Finds each provider's sources in the environment.

ACME_SECRET makes the source `default`, and ACME__SANDBOX__SECRET one named `sandbox`.
"""

import re
from collections.abc import Collection, Mapping

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib.env import Env, SettingError
from webhook_receiver.lib.http import is_safe_url
from webhook_receiver.provider import Provider

SOURCE_NAME = re.compile(r"[a-z0-9]+([_-][a-z0-9]+)*")


def find_source(provider: str, name: str) -> Source | None:
    """Return the provider's source of this name, in any letter case, or None if there is none."""
    return settings().sources.get((provider, name.lower()))


def load_sources(providers: Collection[Provider], environ: Mapping[str, str]) -> tuple[list[Source], list[str]]:
    """The sources, and what start-up should say about them."""
    sources, warnings = [], []
    for provider in providers:
        for name, variables in _variables_by_source(provider, environ).items():
            env = Env(environ, prefix_of(provider, name))
            if not env.has("SECRET"):
                warnings.append(f"{variables[0]} has no effect until {env.prefix}SECRET is set.")
                continue
            source = load_source(provider, name, env)
            sources.append(source)
            warnings += [f"{stray} is not a setting." for stray in variables if stray not in env.asked]
            if source.api_url and not source.api_token:
                warnings.append(f"{env.prefix}API_TOKEN is not set: {source} is handled with nothing fetched.")
    paths: dict[str, Source] = {}
    for provider in providers:
        for source in (source for source in sources if source.provider == provider.name):
            if (other := paths.setdefault(provider.path(source).lower(), source)) is not source:
                raise SettingError(f"{source.prefix}*", f"and {other.prefix}* give two sources the same URL")
    return sources, warnings


def load_source(provider: Provider, name: str, env: Env) -> Source:
    """One source. It may lack a secret, as it does when a command is about to obtain one."""
    secret, previous = env.text("SECRET"), env.text("SECRET_PREVIOUS")
    if env.has("SECRET") and not secret:
        raise env.error("SECRET", "is blank; give it the signing secret or remove it")
    token, url = env.text("API_TOKEN"), env.text("API_URL", provider.api_url).rstrip("/")
    if not token.isascii():
        raise env.error("API_TOKEN", "holds a character that is not ASCII")
    if url and (not is_safe_url(url) or re.search(r"[?#\s]", url)):
        raise env.error("API_URL", "must be https (http on loopback only), with no user, query or fragment")
    rate = env.number("API_RATE", provider.api_rate)
    if not rate.is_integer():
        raise env.error("API_RATE", "must be a whole number of calls a minute")
    source = Source(
        provider=provider.name,
        name=name,
        prefix=env.prefix,
        secrets=tuple(filter(None, (secret, previous))) if secret else (),
        api_token=token,
        api_url=url,
        api_rate=int(rate),
        max_age=env.number("MAX_AGE", provider.max_age) if provider.max_age else 0,
        options={},
        prefetch=env.flag("PREFETCH", True),
    )
    return provider.configure(env, source)


def prefix_of(provider: Provider, name: str) -> str:
    return (f"{provider.name}_" if name == "default" else f"{provider.name}__{name}__").upper()


def _variables_by_source(provider: Provider, environ: Mapping[str, str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for variable in sorted(v for v in environ if v.startswith(prefix_of(provider, "default"))):
        named = variable.startswith(f"{provider.name.upper()}__")
        name = variable.split("__")[1].lower() if named else "default"
        if not SOURCE_NAME.fullmatch(name) or not variable.startswith(prefix_of(provider, name)):
            example = f"{prefix_of(provider, 'default')}SECRET or {prefix_of(provider, 'name')}SECRET"
            raise SettingError(ascii(variable)[1:-1], f"should have the form of {example}, in capitals")
        found.setdefault(name, []).append(variable)
    return found
