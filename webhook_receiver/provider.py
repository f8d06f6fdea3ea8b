"""What a provider is: how one sender signs its webhooks, what they say, and where its resources are fetched."""

import base64
import hmac
import json
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial, update_wrapper
from itertools import islice
from typing import Any

from flask import Blueprint, Request, Response

from webhook_receiver.config import Source
from webhook_receiver.context import current, once_per_app, settings
from webhook_receiver.lib import strict_json
from webhook_receiver.lib.env import Env
from webhook_receiver.lib.text import encode, words
from webhook_receiver.values import Delivery, Incoming, Json, Refusal, Resources

MAX_BATCH = 5000


class Provider:
    """One sender of webhooks. A subclass needs a `name`, a `title`, a `signature_header` and `read`.

    The defaults suit a sender that posts one JSON event to /webhooks/<name>, signed with a hex HMAC-SHA256 of
    the body. The members come in this order: receiving, signatures, bodies, routes, fetching, sending.
    """

    # Receiving

    name: str
    """The provider's name in URLs, settings and handlers, in lower case."""
    title: str
    """The provider's name as people write it."""
    signature_header: str
    """The header that carries the signature."""
    other_headers: tuple[str, ...] = ()
    """Further headers to store with each event. Handlers and the dashboard see them."""
    max_age = 300.0
    """Seconds after which an event is stale, or 0 if the provider sends no time. MAX_AGE overrides it."""
    unsigned_status = 401
    """The answer to a request whose signature is missing or wrong."""
    refused_status = 400
    """The answer to a request that is correctly signed, but stale or unreadable."""

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        """Return one event's key, type and time. The delivery's signature has been verified."""
        raise NotImplementedError

    def configure(self, env: Env, source: Source) -> Source:
        """Read and check any settings of the provider's own, and return the source with them in its `options`."""
        return source

    # Signatures

    hash = "sha256"
    """The HMAC's hash function, as hashlib names it."""
    encoding = "hex"
    """How the signature is written: "hex" or "base64"."""

    def verify(self, delivery: Delivery) -> str:
        """Return the name of the setting whose secret signed this delivery. Raise Refusal if none did."""
        header = self.header_names(delivery.source)[0]
        if not self.signature_in(delivery):
            raise Refusal("missing_signature", f"The {header} header is missing or empty.")
        message, offered = self.signed_parts(delivery)
        for setting, secret in zip(("SECRET", "SECRET_PREVIOUS"), delivery.source.secrets, strict=False):
            if any(matches(offered, key, message, self.hash, self.encoding) for key in self.keys(secret)):
                return delivery.source.prefix + setting
        raise Refusal("bad_signature", f"The {header} header does not match the body.")

    def header_names(self, source: Source) -> tuple[str, ...]:
        """Return the names of the headers that this source sends, beginning with the signature's."""
        return self.signature_header, *self.other_headers

    def signature_in(self, delivery: Delivery) -> str:
        """Return the whole value of the signature's header, or "" if there is none."""
        return delivery.header(self.header_names(delivery.source)[0])

    def signed_parts(self, delivery: Delivery) -> tuple[bytes, list[str]]:
        """Return the bytes that were signed, and the signatures that the delivery offers for them."""
        return delivery.body, [self.signature_in(delivery)]

    def keys(self, secret: str) -> list[bytes]:
        """Return each HMAC key that a secret may stand for. Any of them verifies, and the first one signs."""
        return [secret.encode()]

    def signature(self, source: Source, message: bytes) -> str:
        """Return the signature of a message under the source's current secret."""
        key = self.keys(source.secrets[0])[0]
        return signature(key, message, self.hash, self.encoding)

    # Bodies

    content_type = "application/json"
    """The Content-Type that samples are sent with. It is never checked on arrival."""
    batches = False
    """Whether a list that `parse` returns is a list of events."""

    def parse(self, body: bytes) -> Any:
        """Turn a body into its payload. Raise Refusal("unreadable", ...) for a body that makes no sense."""
        return strict_json.loads(body)

    def unparse(self, payload: Any) -> bytes:
        """Turn a payload into a body. This is the reverse of `parse`."""
        return json.dumps(payload, separators=(",", ":")).encode()

    def split(self, body: bytes) -> list[tuple[bytes, Any]]:
        """Return the bytes to store and the payload of each event in a body."""
        if not self.batches:
            return [(body, self.parse(body))]
        if type(self).parse is Provider.parse:
            # A plain JSON array is read item by item, so that each event keeps its own bytes and fails alone.
            items = list(islice(strict_json.items(body), MAX_BATCH + 1))
        else:
            parsed = self.parse(body)
            payloads = parsed if isinstance(parsed, list) else [parsed]
            items = [(self.stored(payload), payload) for payload in payloads]
        if len(items) > MAX_BATCH:
            raise Refusal("too_large", f"The batch holds more than {MAX_BATCH:,} events.")
        return items

    def stored(self, payload: Any) -> bytes:
        """Return the bytes to store for an event that has none of its own, such as one from a backfill."""
        if self.batches:
            return json.dumps(payload).encode()
        return self.unparse(payload)

    def payload(self, stored: bytes) -> Any:
        """Turn an event's stored bytes back into its payload."""
        if self.batches:
            return strict_json.loads(stored)
        return self.parse(stored)

    # Routes. A module with a `bp` of its own needs only `path`, and that only for an unusual URL.

    routes: tuple[str, ...] = ("/webhooks/{provider}", "/webhooks/{provider}/<name>")
    """The URL rules of the blueprint that is made for a module without a `bp`."""

    def path(self, source: Source) -> str:
        """Return the source's URL path, which is shown, subscribed to and sent to."""
        if source.name == "default":
            return f"/webhooks/{self.name}"
        return f"/webhooks/{self.name}/{source.name}"

    def blueprint(self, receive: Callable[..., Response]) -> Blueprint:
        """Make a blueprint that serves `routes`. Its view calls `receive` with this provider and the URL's parts."""
        bp = Blueprint(self.name, __name__)
        view = update_wrapper(partial(receive, self), receive)  # Extensions such as Flask-Limiter read a view's name.
        for route in self.routes:
            rule = route.format(provider=self.name)
            bp.add_url_rule(rule, "receive", view, methods=["POST", "HEAD"], strict_slashes=False)
        return bp

    def find_source(self, request: Request, route: Mapping[str, str]) -> Source | None:
        """Return the source that a request to one of `routes` is meant for. `route` holds the URL's parts."""
        name = route.get("name", "default").lower()
        return settings().sources.get((self.name, name))

    # Fetching

    api_url = ""
    """The base URL of the provider's API. API_URL overrides it."""
    api_rate = 0
    """How many calls the API allows in a minute, or 0 for no limit. API_RATE overrides it."""
    api_probe = ""
    """A harmless path under the API's URL, with which `receiver check` tries the credential."""
    wait_headers: tuple[str, ...] = ("Retry-After",)
    """The headers of a 429 that say how long to wait, as seconds, a date or a Unix time."""
    fetch_delay = 0.0
    """Seconds to wait between receiving an event and fetching for it."""
    resource_types: Mapping[str, str | None] = {}
    """Each type that `fetch` asks for, with the type that it is reached through, or None."""

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        """Ask `resources` for whatever the event's handlers might need. This may be run more than once."""

    def is_main(self, event_type: str, resource_type: str) -> bool:
        """Whether the event must fail if the API will not give this resource. The event's subject always must.

        By default that is so when the event's type names the resource, as `tour.started` names `tour`.
        """
        return set(words(resource_type)) <= set(words(event_type))

    def api_headers(self, source: Source) -> dict[str, str]:
        """Return the headers that carry the source's credential. They are sent to the API's host alone."""
        return {"Authorization": f"Bearer {source.api_token}"}

    # Sending: playing the provider for `receiver send`, the demo and tests. Receiving needs none of this.

    example_settings: Mapping[str, str] = {}
    """The settings that the demo and tests must give a source, beyond a random SECRET."""
    scheme = ""
    """For the demo's card: the signature scheme in words, if it is not an HMAC."""
    signed = ""
    """For the demo's card: what is signed, if it is not the raw body."""
    dated_by = "the event's own time"
    """For the demo's card: the time that an event's age is judged by."""
    keyed_by = "the event's own id"
    """For the demo's card: what makes an event a duplicate."""

    def example(self, id: str, at: datetime) -> Json:
        """Return a sample payload. A provider whose folder has a sandbox.py does not need this."""
        raise NotImplementedError

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        """Return the headers that the provider would send. Raise NotImplementedError if only it has the key."""
        return {self.signature_header: self.signature(source, body)}

    def sign_for(self, url: str, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        """Return the headers for a request to this URL. Override this in place of `sign` if the URL is signed."""
        return self.sign(source, body, at, type)


@once_per_app
def providers() -> dict[str, Provider]:
    """Return the current app's providers, by name."""
    return {name: module.provider for name, module in current().modules.items()}


def provider_of(source: Source) -> Provider:
    """Return the provider that a source is an account at."""
    return providers()[source.provider]


def signature(key: bytes, message: bytes, hash: str, encoding: str) -> str:
    """Return a message's HMAC, in hex or in base64."""
    mac = hmac.new(key, message, hash).digest()
    if encoding == "hex":
        return mac.hex()
    return base64.b64encode(mac).decode()


def matches(offered: list[str], key: bytes, message: bytes, hash: str, encoding: str) -> bool:
    """Whether any offered signature is the message's HMAC. Each is compared in constant time."""
    expected = signature(key, message, hash, encoding).encode()
    candidates = [encode(text) for text in offered]
    if encoding == "hex":
        candidates = [candidate.lower() for candidate in candidates]
    return any(hmac.compare_digest(candidate, expected) for candidate in candidates)
