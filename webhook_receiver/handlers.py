"""What your code sees: `on` to register a handler, and the event that it is given.

    @on("acme", "order.*")
    def record_order(event):
        order = event.resource("order")
        db.session.add(Order(id=order["id"]))
        event.enqueue(send_receipt, order["id"])

What a handler writes through `db.session` commits with the event's completion, exactly once, and so do the jobs
that it enqueues. A job, and anything else that a handler does, happens at least once.
"""

import inspect
import itertools
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, NamedTuple, ParamSpec, TypeVar

from webhook_receiver import registry
from webhook_receiver.jobs import Job, checked_job
from webhook_receiver.lib.times import now

P = ParamSpec("P")


@dataclass(frozen=True)
class Resource:
    """One resource that an event names, as it was fetched or as the event's body gave it."""

    type: str
    id: str
    data: dict[str, Any]
    file: bytes | None = field(default=None, repr=False)  # set for a download, which `data` then describes


@dataclass(frozen=True)
class Event:
    """What a handler is given. Every field but the first two has a default, so that a test can make one by hand."""

    provider: str
    type: str
    payload: Any = None  # the parsed body; from a batch, this event's item
    resources: Sequence[Resource] = ()
    id: int = 0
    source: str = "default"
    key: str = ""  # the duplicate key, which is the same on every attempt
    received_at: datetime = field(default_factory=now)
    attempt: int = 1
    test: bool = False
    headers: Mapping[str, str] = field(default_factory=dict)  # those that are kept, by lower-case name
    jobs: list[Job] = field(default_factory=list, compare=False, repr=False)  # what this handler has enqueued

    def resource(self, type: str) -> dict[str, Any] | None:
        """Return the data of the first resource of this type, or None if there is none."""
        return next((resource.data for resource in self.resources if resource.type == type), None)

    def enqueue(self, function: Callable[P, object], /, *args: P.args, **kwargs: P.kwargs) -> None:
        """Have a worker call the function, once this handler's writes have committed and only if they do.

        The function must be importable by its name, and the arguments plain JSON. Otherwise this raises TypeError.
        """
        self.jobs.append(checked_job(timedelta(0), function, args, kwargs))

    def enqueue_in(self, delay: timedelta, function: Callable[P, object], /, *args: P.args, **kwargs: P.kwargs) -> None:
        """As `enqueue`, but the call is made no sooner than this long after the commit."""
        self.jobs.append(checked_job(delay, function, args, kwargs))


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
    number: int  # Registrations are numbered in the order that they were made.
    provider: re.Pattern[str]
    type: re.Pattern[str]
    needs: Needs
    handler: Handler
    patterns: str  # as they were written


_registered: list[_Registration] = []  # Those that belong to every app. registry.py says which do not.
_numbers = itertools.count()


def on(provider: str, type: str = "*", *, needs: Iterable[str] | None = None) -> Callable[[AnyHandler], AnyHandler]:
    """Run the decorated function for each event of this provider and type. In either, `*` stands for any text.

    `needs` names the types of resource that the function reads. By default it gets them all.
    At the top level of a module, this is for every app. In an app factory, it is for the app that is being made.
    """
    if not (isinstance(provider, str) and isinstance(type, str)):
        raise TypeError('write @on("provider", "type"), with two strings')
    needed = _as_needs(needs)

    def register(handler: AnyHandler) -> AnyHandler:
        if inspect.iscoroutinefunction(handler) or inspect.isgeneratorfunction(handler):
            raise TypeError(f"{name_of(handler)} must be a plain function: calling it would not run it")
        patterns = f"{provider} {type}"
        registration = _Registration(next(_numbers), _pattern(provider), _pattern(type), needed, handler, patterns)
        registry.add(registration, _registered)
        return handler

    return register


def handlers_for(event: Event) -> list[Handler]:
    """Return an event's handlers in the order they were registered, each once however many of its patterns match."""
    return list(dict.fromkeys(each.handler for each in _matching(event.provider, event.type)))


def needs_of(provider: str, type: str) -> Needs:
    """Return what the handlers of such an event need between them."""
    named = [each.needs for each in _matching(provider, type)]
    if EVERYTHING in named:
        return EVERYTHING
    return Needs(frozenset(type for needs in named for type in needs.types))


def mistakes(resource_types: Mapping[str, Collection[str]]) -> list[str]:
    """Return warnings of a misspelt provider or need, given each provider's types of resource where they are known."""
    found = []
    for each in _in_force():
        types_by_provider = [types for provider, types in resource_types.items() if each.provider.fullmatch(provider)]
        if not types_by_provider:
            found.append(f"{name_of(each.handler)} is registered for a provider that does not exist.")
        elif all(types_by_provider):
            known = sorted({type for types in types_by_provider for type in types})
            for unknown in sorted(each.needs.types.difference(known)):
                found.append(f"{name_of(each.handler)} needs {unknown!r}, which is not among: {', '.join(known)}.")
    return list(dict.fromkeys(found))


def registrations() -> list[str]:
    """Describe each registration in words."""
    return [f"{each.patterns} runs {name_of(each.handler)}" for each in _in_force()]


def name_of(function: Callable[..., object]) -> str:
    """Return a function's dotted name, for messages."""
    return f"{function.__module__}.{getattr(function, '__qualname__', type(function).__name__)}"


def call_or_raise_if_async(function: Callable[..., object], /, *args: Any, **kwargs: Any) -> None:
    """Call a handler or a job, and raise TypeError if its body did not run.

    A decorator can hide an `async def` or a generator from our checks, and calling one of those runs none of it.
    """
    if inspect.iscoroutinefunction(inspect.unwrap(function)):
        # The decorator may run the coroutine, or drop it. Only Python's warning tells the two apart.
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = function(*args, **kwargs)
        was_dropped = any("never awaited" in str(warning.message) for warning in caught)
    else:
        result = function(*args, **kwargs)
        was_dropped = False
    if was_dropped or inspect.isawaitable(result) or inspect.isgenerator(result) or inspect.isasyncgen(result):
        raise TypeError(f"{name_of(function)} was called but did not run: it is async, or a generator")


def _as_needs(given: Iterable[str] | None) -> Needs:
    if given is None:
        return EVERYTHING
    if isinstance(given, str):
        given = [given]
    types = frozenset(given)
    if not all(isinstance(each, str) for each in types):
        raise TypeError('needs takes types of resource, as in needs=("profile",)')
    return Needs(types)


def _in_force() -> list[_Registration]:
    """Return the current app's registrations and those of every app, in the order that they were made."""
    own = registry.of_current_app(identity=lambda each: (each.patterns, name_of(each.handler)))
    return sorted(_registered + own)


def _matching(provider: str, type: str) -> list[_Registration]:
    return [each for each in _in_force() if each.provider.fullmatch(provider) and each.type.fullmatch(type)]


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(".*".join(map(re.escape, text.split("*"))), re.DOTALL)
