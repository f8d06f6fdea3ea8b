"""`source_loader`: the app's own function that lists a provider's sources, and the calling of it."""

import contextvars
import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from webhook_receiver.config import Source
from webhook_receiver.context import in_this_app, settings
from webhook_receiver.lib import logs
from webhook_receiver.provider import Provider
from webhook_receiver.sources import entries
from webhook_receiver.sources.entries import Answer, Entry
from webhook_receiver.store.database import describe

FRESH_SECONDS = 1  # for which an answer is used without asking again
LoaderFunction = Callable[[], Mapping[Any, Mapping[str, Any]]]
AnyLoaderFunction = TypeVar("AnyLoaderFunction", bound=LoaderFunction)

registered: dict[str, LoaderFunction] = {}  # by provider


def source_loader(provider: str) -> Callable[[AnyLoaderFunction], AnyLoaderFunction]:
    """Take a provider's sources from the decorated function, besides those in the environment.

        @source_loader("acme")
        def shops():
            return {shop.slug: {"SECRET": shop.secret} for shop in db.session.scalars(db.select(Shop))}

    It returns each source's name, and its settings under their names with no prefix. It is called in the app's
    context, about once a second while there is work. A provider has one loader: a later one replaces the first.
    """
    if not isinstance(provider, str):
        raise TypeError('write @source_loader("provider"), with the provider\'s name')

    def register(function: AnyLoaderFunction) -> AnyLoaderFunction:
        registered[provider] = function
        return function

    return register


class Loader:
    """Calls one provider's loader function for one app, and keeps its last good answer.

    Each call runs in a thread of its own. So it never shares a request's session or a handler's connection,
    and one that hangs holds up its callers only for as long as they choose to wait.
    """

    def __init__(self, provider: Provider, from_environment: Mapping[str, Source]) -> None:
        self.provider = provider
        self.answer = Answer()
        self.failure = ""  # why the last call gave no answer, if it did not
        self._from_environment = from_environment
        self._entries: dict[str, Entry] = {}  # by the name that the function gave
        self._thread = threading.Thread()
        self._starting = threading.Lock()
        self._began = -math.inf  # when the last call began
        self._ended = -math.inf

    def refresh(self, patience: float, fresh_seconds: float = FRESH_SECONDS) -> None:
        """Call the function unless its answer is fresh. Wait for that call until it is `patience` seconds old."""
        with self._starting:
            if not self._thread.is_alive() and time.monotonic() - self._ended >= fresh_seconds:
                self._began = time.monotonic()
                no_variables = contextvars.Context()  # Some Pythons would hand the thread a handler's connection.
                self._thread = threading.Thread(target=no_variables.run, args=[in_this_app(self._load)], daemon=True)
                self._thread.start()
            thread = self._thread
        if thread.is_alive():
            thread.join(max(self._began + patience - time.monotonic(), 0))
        if thread.is_alive():
            self.failure = f"It has not answered for {patience:g} s."

    def _load(self) -> None:
        try:
            self._take(registered[self.provider.name]())
            self.failure = ""
        except BaseException as error:  # This is a thread, where even sys.exit() would go unheard.
            failure = describe(error)
            if failure != self.failure:
                logs.warning("loader", provider=self.provider.name, error=type(error).__name__)
                logs.report("loader", error, settings().redact, provider=self.provider.name)
            self.failure = failure
        finally:
            self._ended = time.monotonic()

    def _take(self, returned: object) -> None:
        """Make the answer from what the function returned. Only the entries that have changed are read again."""
        if not isinstance(returned, Mapping):
            raise TypeError("A source loader must return a dict of each source's name and its settings")
        now = {}
        for key, given in returned.items():
            name = "" if key is None else str(key)
            entry = self._entries.get(name)
            if not entry or entry.given != given:
                snapshot = dict(given) if isinstance(given, Mapping) else given  # The function may change its own dict.
                entry = entries.read(self.provider, name, snapshot)
            now[name] = entry
        if now != self._entries:
            self.answer = entries.settle(self.provider, now.values(), self._from_environment)
            self._entries = now
