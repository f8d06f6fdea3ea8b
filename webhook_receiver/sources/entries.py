"""Turns what a source loader returns into sources. Its entries come from customers, so any one of them may be bad."""

from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from uuid import UUID

from webhook_receiver.config import Source, blank_source
from webhook_receiver.context import settings
from webhook_receiver.lib.env import Env, SettingError
from webhook_receiver.lib.text import clip, printable
from webhook_receiver.provider import Provider
from webhook_receiver.sources.environment import SOURCE_NAME, load_source, prefix_of

MAX_NAME = 100
_USABLE = (str, int, float, UUID)  # the types that a setting's value may have


@dataclass(frozen=True)
class Entry:
    """One source as a loader gave it, and what came of reading it."""

    given: object  # its settings, as the loader returned them
    name: str
    path: str  # its URL path in lower case, as far as that is known
    source: Source | None = None  # None if the entry is bad
    problem: str = ""  # why it is bad; or, if it has a source, a warning


@dataclass
class Answer:
    """What a provider's loader last said."""

    sources: dict[str, Source] = field(default_factory=dict)  # by URL path, in lower case
    bad: list[Entry] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read(provider: Provider, name: str, given: object) -> Entry:
    """Read one entry. This never raises, whatever the entry holds."""
    name = name.lower()
    prefix = prefix_of(provider, name)
    texts = _as_text(given)
    env = Env({prefix + setting: text for setting, text in texts.items()}, prefix)
    try:
        _check_shape(name, given, env)
        source = replace(load_source(provider, name, env), is_loaded=True)
        if source.max_age >= settings().retention_days * 86400:
            retention = settings().name_of("RETENTION_DAYS")
            raise env.error("MAX_AGE", f"must be shorter than {retention}, or a replayed request could pass")
        path = provider.path(source).lower()
    except SettingError as error:
        return Entry(given, name, _likely_path(provider, name, texts), problem=str(error).removeprefix("Error: "))
    except Exception as error:  # The message is left out, since it may quote a secret.
        problem = f"Reading its settings raised {type(error).__name__}."
        return Entry(given, name, _likely_path(provider, name, texts), problem=problem)
    strays = sorted(set(env.values) - env.asked)
    return Entry(given, name, path, source, f"{strays[0]} is not a setting." if strays else "")


def settle(provider: Provider, entries: Collection[Entry], from_environment: Mapping[str, Source]) -> Answer:
    """Decide which entries become sources. `from_environment` has the environment's sources by path, and they win."""
    names_in_environment = {source.name for source in from_environment.values() if source.provider == provider.name}
    names = Counter(entry.name for entry in entries)
    paths = Counter(entry.path for entry in entries)
    answer = Answer()
    for entry in entries:
        if entry.name in names_in_environment or entry.path in from_environment:
            answer.warnings.append(describe(provider, entry, "It is skipped: the environment has its name or URL."))
        elif not entry.source:
            answer.bad.append(entry)
        elif names[entry.name] > 1 or paths[entry.path] > 1:  # There is no telling which of them is the rightful one.
            answer.bad.append(replace(entry, source=None, problem="Another entry has the same name or URL."))
        else:
            answer.sources[entry.path] = entry.source
            if entry.problem:
                answer.warnings.append(describe(provider, entry, entry.problem))
    return answer


def describe(provider: Provider, entry: Entry, problem: str) -> str:
    """Return a sentence about an entry, fit for a terminal."""
    return printable(f"The loaded source {provider.name}/{clip(entry.name, MAX_NAME)}: {clip(problem, 300)}")


def _as_text(given: object) -> dict[str, str]:
    """Spell an entry's usable settings as the environment would. A NULL is left out, so it never becomes "None"."""
    if not isinstance(given, Mapping):
        return {}
    return {str(setting): str(value) for setting, value in given.items() if isinstance(value, _USABLE)}


def _check_shape(name: str, given: object, env: Env) -> None:
    if not SOURCE_NAME.fullmatch(name) or len(name) > MAX_NAME:
        raise SettingError("Its name", f"must be up to {MAX_NAME} letters, digits and single hyphens or underscores")
    if not isinstance(given, Mapping):
        raise SettingError("Its settings", "must be a dict")
    for setting, value in given.items():
        if value is not None and not isinstance(value, _USABLE):
            raise env.error(str(setting), f"must be text or a number, and is {type(value).__name__}")
    if not env.text("SECRET"):
        raise env.error("SECRET", "is missing")


def _likely_path(provider: Provider, name: str, texts: Mapping[str, str]) -> str:
    """Guess a bad entry's URL, so that its sender can be told to retry. Return "" if there is no telling.

    A provider makes the URL from the source's name or its `options`, which mostly hold settings as they were given.
    """
    with suppress(Exception):
        return provider.path(replace(blank_source(provider.name, name), options=texts)).lower()
    return ""
