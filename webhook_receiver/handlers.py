"""What your code sees: `on` to register a handler, and the event that it is given.

    @on("acme", "order.*")
    def record_order(event):
        order = event.resource("order")

What a handler writes through `db.session` commits with the event's completion, exactly
once. Anything else it does happens at least once.
"""

import inspect
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from webhook_receiver.lib.times import now


@dataclass(frozen=True)
class Resource:
    type: str
    id: str
    data: dict[str, Any]
    file: bytes | None = field(default=None, repr=False)  # set for downloads, which `data` describes


@dataclass(frozen=True)
class Event:
    """The defaults are there for tests, which can make one by hand."""

    provider: str
    type: str
    payload: Any = None
    resources: Sequence[Resource] = ()
    id: int = 0
    source: str = "default"
    key: str = ""  # the duplicate key: the same on every attempt
    received_at: datetime = field(default_factory=now)
    attempt: int = 1
    test: bool = False
    headers: Mapping[str, str] = field(default_factory=dict)  # those that are kept, by lower-case name

    def resource(self, type: str) -> dict[str, Any] | None:
        """The fetched resource of this type, or None if there is none."""
        return next((resource.data for resource in self.resources if resource.type == type), None)


Handler = Callable[[Event], object]
AnyHandler = TypeVar("AnyHandler", bound=Handler)


@dataclass(frozen=True)
class Needs:
    """The types of resource that handlers read. `type in needs` says whether one is to be fetched."""

    types: frozenset[str] = frozenset()
    everything: bool = False

    def __contains__(self, type: str) -> bool:
        return self.everything or type in self.types


NOTHING = Needs()
EVERYTHING = Needs(everything=True)


class _Registration(NamedTuple):
    provider: re.Pattern[str]
    type: re.Pattern[str]
    needs: Needs
    handler: Handler
    patterns: str  # as they were written


_registered: list[_Registration] = []


def on(provider: str, type: str = "*", *, needs: Iterable[str] | None = None) -> Callable[[AnyHandler], AnyHandler]:
    """Run the decorated function for matching events. In both patterns, `*` stands for any text.

    `needs` names the types of resource that it reads. By default it gets them all.
    """
    if not (isinstance(provider, str) and isinstance(type, str)):
        raise TypeError('write @on("provider", "type"), with two strings')
    needed = _as_needs(needs)

    def register(handler: AnyHandler) -> AnyHandler:
        if inspect.iscoroutinefunction(handler) or inspect.isgeneratorfunction(handler):
            raise TypeError(f"{name_of(handler)} must be a plain function: calling it would not run it")
        _registered.append(_Registration(_pattern(provider), _pattern(type), needed, handler, f"{provider} {type}"))
        return handler

    return register


def handlers_for(event: Event) -> list[Handler]:
    """In the order they were registered, and each once however many of its patterns match."""
    return list(dict.fromkeys(each.handler for each in _matching(event.provider, event.type)))


def needs_of(provider: str, type: str) -> Needs:
    """What the matching handlers name between them."""
    named = [each.needs for each in _matching(provider, type)]
    if EVERYTHING in named:
        return EVERYTHING
    return Needs(frozenset(type for needs in named for type in needs.types))


def mistakes(resource_types: Mapping[str, Collection[str]]) -> list[str]:
    """Warnings of a misspelt provider or need, given each provider's types of resource where they are known."""
    found = []
    for each in _registered:
        known = [types for provider, types in resource_types.items() if each.provider.fullmatch(provider)]
        if not known:
            found.append(f"{name_of(each.handler)} is registered for a provider that does not exist.")
        elif all(known):
            types = sorted({type for types in known for type in types})
            for unknown in sorted(each.needs.types.difference(types)):
                found.append(f"{name_of(each.handler)} needs {unknown!r}, which is not among: {', '.join(types)}.")
    return list(dict.fromkeys(found))


def registrations() -> list[str]:
    return [f"{each.patterns} runs {name_of(each.handler)}" for each in _registered]


def name_of(handler: Handler) -> str:
    return f"{handler.__module__}.{getattr(handler, '__qualname__', type(handler).__name__)}"


def _as_needs(given: Iterable[str] | None) -> Needs:
    if given is None:
        return EVERYTHING
    types = frozenset([given] if isinstance(given, str) else given)
    if not all(isinstance(each, str) for each in types):
        raise TypeError('needs takes types of resource, as in needs=("profile",)')
    return Needs(types)


def _matching(provider: str, type: str) -> list[_Registration]:
    return [each for each in _registered if each.provider.fullmatch(provider) and each.type.fullmatch(type)]


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(".*".join(map(re.escape, text.split("*"))), re.DOTALL)
