"""The values that pass between the receiver and a provider."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, Protocol

from webhook_receiver.config import Source
from webhook_receiver.lib import times
from webhook_receiver.lib.strict_json import dig_text

Json = dict[str, Any]
"""A JSON object."""
Ref = tuple[str, str]
"""A resource's type and id."""


class Refusal(Exception):
    """Why a delivery, or one event in it, is not taken.

    `reason` is one word for logs and metrics, such as "unreadable". `detail` is a sentence that the sender may see.
    """

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail

    def bare(self) -> "Refusal":
        """Return a copy without the traceback, which would keep the whole body in memory."""
        return Refusal(self.reason, self.detail)


@dataclass(frozen=True)
class Delivery:
    """One request, as it arrived."""

    source: Source
    """The source that it was sent to."""
    body: bytes
    """The raw body."""
    headers: Mapping[str, str]
    """The headers, by lower-case name."""
    received_at: datetime
    """When it arrived."""
    url: str = ""
    """The URL as the sender called it, with its query."""

    def header(self, name: str) -> str:
        """Return a header's value without surrounding spaces, or "" if it was not sent."""
        return self.headers.get(name.lower(), "").strip(" \t")


class Change(NamedTuple):
    """An event's word that a resource was created, deleted or undeleted.

    The newest change, by the event's time and then by its revision, decides whether the resource exists.
    A deleted resource has no stored copy, and is not fetched.
    """

    verb: str
    """One of "create", "delete" and "undelete"."""
    type: str
    id: str
    revision: int | None = None


@dataclass
class Incoming:
    """One event, as a provider reads it from a delivery."""

    key: str
    """The duplicate key. A later event with the same key at the same source is dropped."""
    type: str
    """What handlers match on."""
    sent_at: object = None
    """The time that the event's age is judged by, as ISO 8601 text or a datetime."""
    subject: str | None = None
    """The id of what the event is about. Events that share a subject are handled one at a time, in order."""
    revision: int | None = None
    """The event is superseded once a handler has taken one with the same subject and a higher revision."""
    window: float | None = None
    """Seconds for which the key counts. With None, it counts for as long as the event is stored."""
    change: Change | Sequence[Change] | None = None
    """What the event creates or deletes. A delete erases the stored copy as the event is stored."""
    test: bool = False
    """Whether the handlers' writes are to be rolled back."""
    other_key: str | None = None
    """A second key. An event of the same type that has it as either of its keys is a duplicate too."""
    sequence: int | None = None
    """Orders a batch's events about one subject, as `revision` does, but supersedes none."""
    counter: str = ""
    """Names what `sequence` counts, where one subject has several counters. Numbers are compared only within one."""

    @property
    def changes(self) -> Sequence[Change]:
        """The event's `change`, as a list of none, one or several."""
        if isinstance(self.change, Change):
            return [self.change]
        return self.change or ()

    def checked(self) -> "Incoming":
        """Raise TypeError for a field that could not be stored, while the delivery can still be kept as a refusal."""
        if not all(isinstance(text, str) for text in (self.key, self.type, self.subject or "", self.other_key or "")):
            raise TypeError("An Incoming's key, type, subject and other_key must be text")
        if not all(-(2**63) <= (number or 0) < 2**63 for number in (self.revision, self.sequence)):
            raise TypeError("An Incoming's revision and sequence must be integers of 64 bits at most")
        self.sent_at = times.parse(self.sent_at)
        return self


class Resources(Protocol):
    """What `Provider.fetch` may ask for."""

    source: Source
    """The source that the event came to."""

    def get(
        self, type: str, id: str, url: str, wrapper: str = "", owner: Ref | None = None, id_field: str = ""
    ) -> Json | None:
        """Fetch JSON, from inside `wrapper` if one is named. It must have `id_field`, and is erased with `owner`.

        The answer is None without a credential, after a delete, and when no handler needs the resource.
        """

    def download(self, type: str, id: str, url: str, owner: Ref | None = None) -> None:
        """Fetch a PDF."""

    def keep(self, type: str, id: str, data: Json, owner: Ref | None = None) -> None:
        """Take a resource from the event's own body."""

    def mention(self, type: str, id: str) -> None:
        """Note that the body names this resource, so that `receiver erase` and `--resource` find the event."""

    def erase(self, type: str, id: str) -> None:
        """Drop the stored copy of a resource that the API says is gone. It is not fetched again."""

    def forget(self, type: str, id: str) -> None:
        """Drop the stored copy of a resource that may be gone. A later fetch can store it again."""


def required(payload: Any, *path: str) -> str:
    """Return the id or name at this path in a payload, as text. Refuse the event as unreadable if there is none."""
    value = dig_text(payload, *path)
    if value is None:
        raise Refusal("unreadable", f"The event has no usable {'.'.join(path)}.")
    return value
