"""What your code sees: `on` to register a handler, and the event that it is given.

    @on("chariot", "grant.*")
    def record_grant(event):
        grant = event.resource("grant")

What a handler writes through `db.session` commits with the event's completion, exactly
once. Anything else it does happens at least once. docs/handlers.md has the rest.
"""

import inspect
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeVar

from app.lib.times import now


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

    def resource(self, type: str) -> dict[str, Any] | None:
        """The fetched resource of this type, or None if there is none."""
        return next((resource.data for resource in self.resources if resource.type == type), None)


Handler = Callable[[Event], object]
AnyHandler = TypeVar("AnyHandler", bound=Handler)
_registered: list[tuple[re.Pattern[str], re.Pattern[str], Handler]] = []


def on(provider: str, type: str = "*") -> Callable[[AnyHandler], AnyHandler]:
    """Run the decorated function for matching events. In both patterns, `*` stands for any text."""
    if not (isinstance(provider, str) and isinstance(type, str)):
        raise TypeError('write @on("provider", "type"), with two strings')

    def register(handler: AnyHandler) -> AnyHandler:
        if inspect.iscoroutinefunction(handler) or inspect.isgeneratorfunction(handler):
            raise TypeError(f"{name_of(handler)} must be a plain function: calling it would not run it")
        _registered.append((_pattern(provider), _pattern(type), handler))
        return handler

    return register


def handlers_for(event: Event) -> list[Handler]:
    """In the order they were registered, and each once however many of its patterns match."""
    found = [
        h for provider, type, h in _registered if provider.fullmatch(event.provider) and type.fullmatch(event.type)
    ]
    return list(dict.fromkeys(found))


def misaddressed(providers: Collection[str]) -> list[str]:
    """A warning for each handler whose provider is none of these, as when it is misspelt."""
    lost = [handler for provider, _, handler in _registered if not any(map(provider.fullmatch, providers))]
    return [f"{name_of(handler)} is registered for a provider that does not exist." for handler in dict.fromkeys(lost)]


def name_of(handler: Handler) -> str:
    return f"{handler.__module__}.{getattr(handler, '__qualname__', type(handler).__name__)}"


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(".*".join(map(re.escape, text.split("*"))), re.DOTALL)
