"""Finding a source, and keeping `settings().sources` up to date with what the app's loaders say.

Nothing loads in the background. Whatever is about to use sources calls `refresh` first: a webhook, a page, a
command, or a worker that has found work. So an idle process never calls a loader.
"""

import threading
from collections.abc import Iterator
from dataclasses import replace

from flask import has_request_context, request

from webhook_receiver.config import Source
from webhook_receiver.context import attempt_connection, current, once_per_app, settings
from webhook_receiver.provider import provider_of, providers
from webhook_receiver.sources import entries
from webhook_receiver.sources.loader import FRESH_SECONDS, Loader, registered

PATIENCE = 2  # Seconds to wait for a loader, before its last good answer is used. The least patient senders wait 5.
_MISSED = "webhook_receiver.missed_source"  # a key in a request's environ


class _State:
    """One app's loaders, and the answers of theirs that its settings hold now."""

    def __init__(self) -> None:
        own = [source for source in settings().sources.values() if not source.is_loaded]
        self.from_environment = {provider_of(source).path(source).lower(): source for source in own}
        self.loaders: dict[str, Loader] = {}
        self.published: dict[str, entries.Answer] = {}
        self.publishing = threading.Lock()


_state = once_per_app(_State)


def refresh(provider: str | None = None, patience: float = PATIENCE, fresh_seconds: float = FRESH_SECONDS) -> None:
    """Bring one provider's loaded sources up to date, or every provider's. This never raises."""
    if attempt_connection.get():  # A handler is running, and its worker has just done this.
        return
    for loader in _loaders(provider):
        loader.refresh(patience, fresh_seconds)
        _publish(loader)


def find_source(provider: str, name: str) -> Source | None:
    """Return the provider's source of this name, in any letter case, or None if there is none."""
    refresh(provider)
    name = name.lower()
    source = settings().sources.get((provider, name))
    if name and not source and has_request_context():
        request.environ[_MISSED] = name  # A view may fall back on another source, so `is_in_doubt` must be told.
    return source


def find_source_at(provider: str, path: str) -> Source | None:
    """Return the provider's source that has this URL path, in any letter case, or None if there is none."""
    refresh(provider)
    path = path.lower()
    source = _state().from_environment.get(path)
    if source and source.provider == provider:
        return source
    return next((loader.answer.sources.get(path) for loader in _loaders(provider)), None)


def is_in_doubt(provider: str, found: Source | None) -> bool:
    """Whether the request in hand may be meant for a source that is missing only for now.

    That is so while the provider's loader fails, and when the request names one of its bad entries.
    """
    missed_name = request.environ.get(_MISSED)
    if found and not missed_name:
        return False
    path = request.path.rstrip("/").lower()
    for loader in _loaders(provider):
        names_a_bad_entry = any(path == entry.path or missed_name == entry.name for entry in loader.answer.bad)
        if loader.failure or names_a_bad_entry:
            return True
    return False


def problems() -> tuple[list[str], list[str]]:
    """Return sentences about the loaders: first the faults that keep webhooks out, and then the warnings."""
    faults = []
    unknown = [name for name in registered if name not in providers()]
    warnings = [f"A source loader is registered for {name!r}, which is not a provider." for name in unknown]
    for loader in _loaders():
        if loader.failure:
            faults.append(f"The source loader for {loader.provider.name} fails, so new URLs get 503. {loader.failure}")
        for entry in loader.answer.bad:
            faults.append(entries.describe(loader.provider, entry, f"{entry.problem} Its webhooks get 503."))
        warnings += loader.answer.warnings
    return faults, warnings


def _loaders(provider: str | None = None) -> Iterator[Loader]:
    for name in list(registered):
        if name in providers() and provider in (None, name):
            state = _state()
            if name not in state.loaders:
                state.loaders.setdefault(name, Loader(providers()[name], state.from_environment))
            yield state.loaders[name]


def _publish(loader: Loader) -> None:
    """Replace the app's settings with ones that hold the loader's newest sources, unless they do already."""
    state = _state()
    with state.publishing:
        answer = loader.answer
        if state.published.get(loader.provider.name) is answer:
            return
        state.published[loader.provider.name] = answer
        loaded = [source for each in state.published.values() for source in each.sources.values()]
        sources = {source.key: source for source in [*state.from_environment.values(), *loaded]}
        current().settings = replace(settings(), sources=sources)
