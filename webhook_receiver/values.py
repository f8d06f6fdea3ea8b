"""The values that pass between the inbox and a provider."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from webhook_receiver.config import Source
from webhook_receiver.lib import times
from webhook_receiver.lib.strict_json import dig_text

Json = dict[str, Any]
Ref = tuple[str, str]  # a resource's type and id


class Refusal(Exception):
    """Why a delivery, or one event in it, is not taken. The sender may be shown `detail`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail

    def bare(self) -> "Refusal":
        """Without the traceback, which would keep the whole body in memory."""
        return Refusal(self.reason, self.detail)


@dataclass(frozen=True)
class Delivery:
    """One request, as it arrived."""

    source: Source
    body: bytes
    headers: Mapping[str, str]  # by lower-case name
    received_at: datetime
    url: str = ""  # as the sender called it, with its query

    def header(self, name: str) -> str:
        return self.headers.get(name.lower(), "").strip(" \t")


class Change(NamedTuple):
    """The newest of these, by the event's time and then its revision, decides whether a resource exists."""

    verb: str  # "create", "delete" or "undelete"
    type: str
    id: str
    revision: int | None = None


@dataclass
class Incoming:
    """One event, as the provider reads it from a delivery."""

    key: str  # the same key at the same source is a duplicate
    type: str
    sent_at: object = None  # ISO 8601 text or a datetime, for the age check
    subject: str | None = None  # the main resource's id: its events are handled one at a time, in order
    revision: int | None = None  # superseded once a higher one for the subject has been handled
    window: float | None = None  # seconds for which the key counts; None for as long as it is stored
    change: Change | Sequence[Change] | None = None  # a delete erases the stored copy as the event is stored
    test: bool = False
    other_key: str | None = None  # an event of the same type with this as either of its keys is a duplicate too
    sequence: int | None = None  # orders a batch's events about one subject, as `revision` does, but supersedes none

    @property
    def changes(self) -> Sequence[Change]:
        return [self.change] if isinstance(self.change, Change) else self.change or ()

    def checked(self) -> "Incoming":
        """Raises TypeError for what could not be stored, while the delivery can still be kept."""
        if not all(isinstance(text, str) for text in (self.key, self.type, self.subject or "", self.other_key or "")):
            raise TypeError("An Incoming's key, type, subject and other_key must be text")
        if not all(-(2**63) <= (number or 0) < 2**63 for number in (self.revision, self.sequence)):
            raise TypeError("An Incoming's revision and sequence must be integers of 64 bits at most")
        self.sent_at = times.parse(self.sent_at)
        return self


def required(payload: Any, *path: str) -> str:
    if (value := dig_text(payload, *path)) is None:
        raise Refusal("unreadable", f"The event has no usable {'.'.join(path)}.")
    return value
