"""What a provider is: how to verify a delivery, read its events and name their resources.

A provider module subclasses Provider and overrides what differs from these defaults.
"""

import base64
import hmac
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Protocol

from flask import Blueprint, Request, Response, current_app

from webhook_receiver.config import Source, settings
from webhook_receiver.lib import strict_json, times
from webhook_receiver.lib.env import Env
from webhook_receiver.lib.strict_json import dig_text
from webhook_receiver.lib.text import encode

Json = dict[str, Any]
Ref = tuple[str, str]  # a resource's type and id
MAX_BATCH = 5000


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
    change: Change | None = None  # a delete erases the stored copy as the event is stored
    test: bool = False
    other_key: str | None = None  # an event of the same type with this as either of its keys is a duplicate too

    def checked(self) -> "Incoming":
        """Raises TypeError for what could not be stored, while the delivery can still be kept."""
        if not all(isinstance(text, str) for text in (self.key, self.type, self.subject or "", self.other_key or "")):
            raise TypeError("An Incoming's key, type, subject and other_key must be text")
        if not -(2**63) <= (self.revision or 0) < 2**63:
            raise TypeError("An Incoming's revision must be an integer of 64 bits at most")
        self.sent_at = times.parse(self.sent_at)
        return self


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


class Provider:
    name: str
    title: str

    signature_header: str
    hash = "sha256"
    encoding = "hex"  # or "base64"
    other_headers: tuple[str, ...] = ()  # stored with each event, and shown
    content_type = "application/json"
    batches = False  # whether a list from `parse` is a list of events
    max_age = 300.0  # 0 if the provider sends no time
    unsigned_status = 401
    refused_status = 400  # signed, but stale or unreadable

    api_url = ""
    api_rate = 0  # calls a minute; 0 for no limit
    api_probe = ""  # a harmless path, with which `receiver check` tries the credential
    wait_headers: tuple[str, ...] = ("Retry-After",)  # of a 429: seconds, a date or a Unix time
    fetch_delay = 0.0  # seconds between receiving an event and fetching for it
    # Each type that `fetch` asks for, and the one that it is reached through, if any.
    resource_types: Mapping[str, str | None] = {}

    # For the demo's "how it works" card.
    scheme = signed = ""  # if not an HMAC, and if not of the raw body
    dated_by = "the event's own time"
    keyed_by = "the event's own id"
    example_settings: Mapping[str, str] = {}  # what the demo and the shared tests need, beyond a random SECRET

    def configure(self, env: Env, source: Source) -> Source:
        """Read and check any settings of the provider's own."""
        return source

    # Routes, for a module that has no `bp` of its own

    routes: tuple[str, ...] = ("/webhooks/{provider}", "/webhooks/{provider}/<name>")

    def blueprint(self, receive: Callable[..., Response]) -> Blueprint:
        bp = Blueprint(self.name, __name__)
        view = partial(receive, self)
        for route in self.routes:
            rule = route.format(provider=self.name)
            bp.add_url_rule(rule, "receive", view, methods=["POST", "HEAD"], strict_slashes=False)
        return bp

    def find_source(self, request: Request, route: Mapping[str, str]) -> Source | None:
        return find_source(self.name, route.get("name", "default"))

    def path(self, source: Source) -> str:
        """The URL that is shown, subscribed to and sent to."""
        return f"/webhooks/{self.name}" + ("" if source.name == "default" else f"/{source.name}")

    # Signatures

    def header_names(self, source: Source) -> tuple[str, ...]:
        """The headers that this source sends: the signature's first."""
        return self.signature_header, *self.other_headers

    def keys(self, secret: str) -> list[bytes]:
        return [secret.encode()]

    def signature_in(self, delivery: Delivery) -> str:
        return delivery.header(self.header_names(delivery.source)[0])

    def signed_parts(self, delivery: Delivery) -> tuple[bytes, list[str]]:
        """The bytes that were signed, and the signatures offered for them."""
        return delivery.body, [self.signature_in(delivery)]

    def verify(self, delivery: Delivery) -> str:
        """The name of the setting whose secret signed this delivery. Raises Refusal if none did."""
        header = self.header_names(delivery.source)[0]
        if not self.signature_in(delivery):
            raise Refusal("missing_signature", f"The {header} header is missing or empty.")
        message, offered = self.signed_parts(delivery)
        for setting, secret in zip(("SECRET", "SECRET_PREVIOUS"), delivery.source.secrets, strict=False):
            if any(matches(offered, key, message, self.hash, self.encoding) for key in self.keys(secret)):
                return delivery.source.prefix + setting
        raise Refusal("bad_signature", f"The {header} header does not match the body.")

    def signature(self, source: Source, message: bytes) -> str:
        return signature(self.keys(source.secrets[0])[0], message, self.hash, self.encoding)

    # Events and their resources

    def parse(self, body: bytes) -> Any:
        """Bytes to payload. Raise Refusal("unreadable", ...) for a body that makes no sense."""
        return strict_json.loads(body)

    def split(self, body: bytes) -> list[tuple[bytes, Any]]:
        """Each event's bytes and payload."""
        if not self.batches:
            return [(body, self.parse(body))]
        if type(self).parse is Provider.parse:  # item by item, so that each keeps its bytes and fails alone
            items = list(islice(strict_json.items(body), MAX_BATCH + 1))
        else:
            parsed = self.parse(body)
            items = [(self.stored(item), item) for item in (parsed if isinstance(parsed, list) else [parsed])]
        if len(items) > MAX_BATCH:
            raise Refusal("too_large", f"The batch holds more than {MAX_BATCH:,} events.")
        return items

    def stored(self, payload: Any) -> bytes:
        """What is kept of an event that has no bytes of its own."""
        return json.dumps(payload).encode() if self.batches else self.unparse(payload)

    def payload(self, stored: bytes) -> Any:
        """The payload again, from the bytes that were kept."""
        return strict_json.loads(stored) if self.batches else self.parse(stored)

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        raise NotImplementedError

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        """Ask `resources` for whatever the event's handlers might need. It may be run more than once."""

    def api_headers(self, source: Source) -> dict[str, str]:
        return {"Authorization": f"Bearer {source.api_token}"}

    # Playing the sender, for `receiver send`, the demo and the shared tests

    def example(self, id: str, at: datetime) -> Json:
        """One event's payload, unless app/sandbox has a module of samples."""
        raise NotImplementedError

    def unparse(self, payload: Any) -> bytes:
        """The reverse of `parse`."""
        return json.dumps(payload, separators=(",", ":")).encode()

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        """The headers that the provider would send. Raise NotImplementedError if only it has the key."""
        return {self.signature_header: self.signature(source, body)}

    def sign_for(self, url: str, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        """Override this in place of `sign` if the URL is signed too."""
        return self.sign(source, body, at, type)


def find_source(provider: str, name: str) -> Source | None:
    return settings().sources.get((provider, name.lower()))


def provider_of(source: Source) -> Provider:
    found: Provider = current_app.extensions["providers"][source.provider]
    return found


def required(payload: Any, *path: str) -> str:
    if (value := dig_text(payload, *path)) is None:
        raise Refusal("unreadable", f"The event has no usable {'.'.join(path)}.")
    return value


def signature(key: bytes, message: bytes, hash: str, encoding: str) -> str:
    mac = hmac.new(key, message, hash).digest()  # hmac.digest would give up the GIL, even for a small body
    return mac.hex() if encoding == "hex" else base64.b64encode(mac).decode()


def matches(offered: list[str], key: bytes, message: bytes, hash: str, encoding: str) -> bool:
    expected = signature(key, message, hash, encoding).encode()
    candidates = [encode(text).lower() if encoding == "hex" else encode(text) for text in offered]
    return any(hmac.compare_digest(candidate, expected) for candidate in candidates)
