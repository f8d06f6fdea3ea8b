"""What a provider is: how to verify a delivery, read its events and name their resources.

A provider module subclasses Provider and overrides what differs from these defaults.
"""

import base64
import hmac
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple, Protocol

from flask import Blueprint, Request, Response

from app.config import Source, settings
from app.lib.env import Env
from app.lib.strict_json import dig_text
from app.lib.text import encode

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
    sent_at: object = None  # ISO 8601 text, for the age check
    subject: str | None = None  # the main resource's id: its events are handled one at a time, in order
    revision: int | None = None  # superseded once a higher one for the subject has been handled
    window: float | None = None  # seconds for which the key counts; None for as long as it is stored
    change: Change | None = None  # a delete erases the stored copy as the event is stored
    test: bool = False


class Resources(Protocol):
    """What `Provider.fetch` may ask for. `get` answers None without a credential, or after a delete."""

    source: Source

    def get(self, type: str, id: str, url: str, wrapper: str = "", owner: Ref | None = None) -> Json | None:
        """Fetch JSON, from inside `wrapper` if one is named. It is erased along with `owner`."""

    def download(self, type: str, id: str, url: str, owner: Ref | None = None) -> None:
        """Fetch a PDF."""

    def keep(self, type: str, id: str, data: Json) -> None:
        """Store a resource that came in the body."""

    def erase(self, type: str, id: str) -> None:
        """Drop the stored copy of something that the API says is gone."""


class Provider:
    name: str
    title: str

    signature_header: str
    hash = "sha256"
    encoding = "hex"  # or "base64"
    other_headers: tuple[str, ...] = ()  # stored with each event, and shown
    batches = False  # whether a JSON array is a list of events
    max_age = 300.0  # 0 if the provider sends no time
    unsigned_status = 401
    refused_status = 400  # signed, but stale or unreadable

    api_url = ""
    api_rate = 0  # calls a minute; 0 for no limit
    api_probe = ""  # a harmless path, with which `receiver check` tries the credential
    wait_headers: tuple[str, ...] = ("Retry-After",)  # of a 429: seconds, a date or a Unix time
    fetch_delay = 0.0  # seconds between receiving an event and fetching for it

    def configure(self, env: Env, source: Source) -> Source:
        """Read and check any settings of the provider's own."""
        return source

    # Routes

    routes: tuple[str, ...] = ("/webhooks/{provider}", "/webhooks/{provider}/<name>")

    def blueprint(self, receive: Callable[..., Response]) -> Blueprint:
        bp = Blueprint(self.name, __name__)
        view = partial(receive, self)
        for route in self.routes:
            rule = route.format(provider=self.name)
            bp.add_url_rule(rule, "receive", view, methods=["POST", "HEAD"], strict_slashes=False)
        return bp

    def find_source(self, request: Request, route: Mapping[str, str]) -> Source | None:
        return settings().sources.get((self.name, route.get("name", "default").lower()))

    def path(self, source: Source) -> str:
        return f"/webhooks/{self.name}" + ("" if source.name == "default" else f"/{source.name}")

    # Signatures

    def header_names(self, source: Source) -> tuple[str, ...]:
        """The headers that this source sends: the signature's first."""
        return self.signature_header, *self.other_headers

    def keys(self, secret: str) -> list[bytes]:
        return [secret.encode()]

    def signed_parts(self, delivery: Delivery) -> tuple[bytes, list[str]]:
        """The bytes that were signed, and the signatures offered for them."""
        return delivery.body, [delivery.header(self.header_names(delivery.source)[0])]

    def verify(self, delivery: Delivery) -> str:
        """The name of the setting whose secret signed this delivery. Raises Refusal if none did."""
        header = self.header_names(delivery.source)[0]
        if not delivery.header(header):
            raise Refusal("missing_signature", f"The {header} header is missing or empty.")
        message, offered = self.signed_parts(delivery)
        for setting, secret in zip(("SECRET", "SECRET_PREVIOUS"), delivery.source.secrets, strict=False):
            if any(matches(offered, key, message, self.hash, self.encoding) for key in self.keys(secret)):
                return delivery.source.prefix + setting
        raise Refusal("bad_signature", f"The {header} header does not match the body.")

    def signature(self, source: Source, message: bytes) -> str:
        return signature(self.keys(source.secrets[0])[0], message, self.hash, self.encoding)

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        """The headers that the provider would send, for `receiver send` and the tests."""
        return {self.signature_header: self.signature(source, body)}

    # Events and their resources

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        raise NotImplementedError

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        """Ask `resources` for whatever the event's handlers should have. Runs in the worker."""

    def api_headers(self, source: Source) -> dict[str, str]:
        return {"Authorization": f"Bearer {source.api_token}"}

    def example(self, id: str, at: datetime) -> Json:
        """A body for `receiver send` and the shared tests, unless app/sandbox has a module of samples."""
        raise NotImplementedError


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
