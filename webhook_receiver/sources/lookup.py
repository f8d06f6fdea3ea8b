"""Finding a source, and keeping `settings().sources` up to date with what the app's loaders say.

Nothing loads in the background. Whatever is about to use sources calls `refresh` first: a webhook, a page, a
command, or a worker that has found work. So an idle process never calls a loader.
"""

import threading
from dataclasses import replace

from flask import has_request_context, request

from webhook_receiver.config import Source
from webhook_receiver.context import attempt_connection, current, once_per_app, settings
from webhook_receiver.provider import provider_of, providers
from webhook_receiver.sources import entries, loader
from webhook_receiver.sources.loader import FRESH_SECONDS, Loader

PATIENCE = 2  # Seconds to wait for a loader, before its last good answer is used. The least patient senders wait 5.
# Keys in a request's environ, under which the steps of finding its source leave notes for `is_in_doubt`.
_MISSED_NAME = "webhook_receiver.missed_name"
_LOADER_FAILED = "webhook_receiver.loader_failed"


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
    """Bring one provider's loaded sources up to date, or every provider's. A loader's error is kept, and not raised."""
    if attempt_connection.get():  # A handler is running, and its worker has just done this.
        return
    for each in filter(None, map(_loader_of, [provider] if provider else providers())):
        has_answered = each.refresh(patience, fresh_seconds)
        _publish(each)
        if not has_answered and has_request_context():
            request.environ[_LOADER_FAILED] = True  # The loader may recover before this request has been judged.


def find_source(provider: str, name: str) -> Source | None:
    """Return the provider's source of this name, in any letter case, or None if there is none."""
    refresh(provider)
    name = name.lower()
    source = settings().sources.get((provider, name))
    if name and not source and has_request_context():
        request.environ[_MISSED_NAME] = name
    return source


def find_source_at(provider: str, path: str) -> Source | None:
    """Return the provider's source that has this URL path, in any letter case, or None if there is none."""
    refresh(provider)
    path = path.lower()
    source = _state().from_environment.get(path)
    if source and source.provider == provider:
        return source
    its_loader = _loader_of(provider)
    return its_loader.answer.sources.get(path) if its_loader else None


def is_in_doubt(provider: str, found: Source | None) -> bool:
    """Whether the request in hand may be meant for a source that is missing only for now.

    That is so if the provider's loader failed, or if the request names one of its bad entries. It can be so even
    though a source was found: a view may look for `eu`, miss, and fall back on `default`.
    """
    its_loader = _loader_of(provider)
    missed_name = request.environ.get(_MISSED_NAME)
    if not its_loader or (found and not missed_name):
        return False
    path = request.path.rstrip("/").lower()
    names_a_bad_entry = any(path == entry.path or missed_name == entry.name for entry in its_loader.answer.bad)
    return names_a_bad_entry or _LOADER_FAILED in request.environ


def problems() -> tuple[list[str], list[str]]:
    """Return sentences about the loaders: first the faults that keep webhooks out, and then the warnings."""
    faults = []
    warnings = []
    for provider in loader.registered:
        each = _loader_of(provider)
        if not each:
            warnings.append(f"A source loader is registered for {provider!r}, which is not a provider.")
            continue
        failure = each.failure(PATIENCE)
        if failure:
            faults.append(f"The source loader for {provider} fails, so new URLs get 503. {failure}")
        for entry in each.answer.bad:
            faults.append(entries.describe(each.provider, entry, f"{entry.problem} Its webhooks get 503."))
        warnings += each.answer.warnings
    return faults, warnings


def _loader_of(provider: str) -> Loader | None:
    if provider not in loader.registered or provider not in providers():
        return None
    state = _state()
    if provider not in state.loaders:
        state.loaders.setdefault(provider, Loader(providers()[provider], state.from_environment))
    return state.loaders[provider]


def _publish(newest: Loader) -> None:
    """Replace the app's settings with ones that hold a loader's newest sources, unless they do already."""
    state = _state()
    with state.publishing:
        answer = newest.answer
        if state.published.get(newest.provider.name) is answer:
            return
        state.published[newest.provider.name] = answer
        loaded = [source for each in state.published.values() for source in each.sources.values()]
        sources = {source.key: source for source in [*state.from_environment.values(), *loaded]}
        current().settings = replace(settings(), sources=sources)
