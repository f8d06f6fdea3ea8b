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

FRESH_SECONDS = 1  # from the start of a call, for which its answer is used without asking again
GIVE_UP_SECONDS = 30  # after which a call that has not returned is left to itself, and another is made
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
        self._error = ""  # what the last call to end raised, if anything
        self._from_environment = from_environment
        self._entries: dict[object, Entry] = {}  # by the name that the function gave
        self._starting = threading.Lock()
        self._thread = threading.Thread()  # of the latest call
        self._began = -math.inf  # when the latest call began

    def refresh(self, patience: float, fresh_seconds: float) -> bool:
        """Call the function unless its answer is fresh, and return whether the answer is now up to date.

        This waits for a call that is under way until that call is `patience` seconds old.
        """
        with self._starting:
            age = time.monotonic() - self._began
            if age >= (GIVE_UP_SECONDS if self._thread.is_alive() else fresh_seconds):
                no_variables = contextvars.Context()  # Some Pythons would hand the thread a handler's connection.
                self._thread = threading.Thread(target=no_variables.run, args=[in_this_app(self._load)], daemon=True)
                self._began = time.monotonic()
                self._thread.start()
            thread = self._thread
            deadline = self._began + patience
        thread.join(max(deadline - time.monotonic(), 0))
        return not thread.is_alive() and not self._error

    def failure(self, patience: float) -> str:
        """Say why the answer is out of date, or return "" if it is not."""
        if self._thread.is_alive() and time.monotonic() - self._began >= patience:
            return f"It has not answered for {patience:g} s."
        return self._error

    def _load(self) -> None:
        try:
            returned = registered[self.provider.name]()
            if threading.current_thread() is self._thread:  # A call that was given up on has an old answer.
                self._take(returned)
                self._error = ""
        except BaseException as error:  # This is a thread, where even sys.exit() would go unheard.
            described = describe(error)
            if described != self._error:
                logs.warning("loader", provider=self.provider.name, error=type(error).__name__)
                logs.report("loader", error, settings().redact, provider=self.provider.name)
            self._error = described

    def _take(self, returned: object) -> None:
        """Make the answer from what the function returned. Only the entries that have changed are read again."""
        if not isinstance(returned, Mapping):
            raise TypeError("A source loader must return a dict of each source's name and its settings")
        latest = {}
        for name, given in returned.items():
            entry = self._entries.get(name)
            if not entry or entry.given != given:
                snapshot = dict(given) if isinstance(given, Mapping) else given  # The function may change its own dict.
                entry = entries.read(self.provider, "" if name is None else str(name), snapshot)
            latest[name] = entry
        if latest != self._entries:
            self.answer = entries.settle(self.provider, latest.values(), self._from_environment)
            self._entries = latest
