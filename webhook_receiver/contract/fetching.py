"""How a provider names an event's resources, and how its API is called."""

from collections.abc import Mapping
from typing import Any, Protocol

from webhook_receiver.config import Source
from webhook_receiver.lib.text import words
from webhook_receiver.values import Json, Ref


class Resources(Protocol):
    """What `Provider.fetch` may ask for."""

    source: Source

    def get(
        self, type: str, id: str, url: str, wrapper: str = "", owner: Ref | None = None, id_field: str = ""
    ) -> Json | None:
        """Fetch JSON, from inside `wrapper` if one is named. It must have `id_field`, and is erased with `owner`.

        The answer is None without a credential, after a delete, and when no handler needs it.
        """

    def download(self, type: str, id: str, url: str, owner: Ref | None = None) -> None:
        """Fetch a PDF."""

    def keep(self, type: str, id: str, data: Json, owner: Ref | None = None) -> None:
        """Take a resource from the body."""

    def mention(self, type: str, id: str) -> None:
        """Note that the body names this, so that `receiver erase` and `--resource` find the event."""

    def erase(self, type: str, id: str) -> None:
        """Drop the stored copy of something that the API says is gone."""


class Fetching:
    api_url = ""
    api_rate = 0  # calls a minute; 0 for no limit
    api_probe = ""  # a harmless path, with which `receiver check` tries the credential
    wait_headers: tuple[str, ...] = ("Retry-After",)  # of a 429: seconds, a date or a Unix time
    fetch_delay = 0.0  # seconds between receiving an event and fetching for it
    # Each type that `fetch` asks for, and the one that it is reached through, if any.
    resource_types: Mapping[str, str | None] = {}

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        """Ask `resources` for whatever the event's handlers might need. It may be run more than once."""

    def is_main(self, event_type: str, resource_type: str) -> bool:
        """Whether the event is no use without this, though it is not the subject. By default, if its type names it."""
        return set(words(resource_type)) <= set(words(event_type))

    def api_headers(self, source: Source) -> dict[str, str]:
        return {"Authorization": f"Bearer {source.api_token}"}
