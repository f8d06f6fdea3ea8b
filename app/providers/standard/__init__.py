"""Standard Webhooks: a worked example of adding a provider. https://www.standardwebhooks.com

Set up     Add "standard" to ENABLED in app/providers/__init__.py, and set STANDARD_SECRET=whsec_...
Route      POST /webhooks/standard[/<source>]
Signature  webhook-signature: "v1,<HMAC-SHA256 of id.timestamp.body, in base64>", space-separated
Type       The body's type, event_type or eventType. Svix leaves the body to the sender, so an
           event with none of these has the type "unknown".
Age        webhook-timestamp, in Unix seconds, 300 s
Duplicate  webhook-id
Svix       Senders that run on Svix name the three headers svix-..., and those are taken too
Answers    200; 401 if unsigned; 400 if stale or unreadable
Fetches    Nothing: the standard describes no API. Override `fetch` for your sender's.
"""

import base64
from datetime import datetime
from typing import Any

from flask import Blueprint, Response

from webhook_receiver import Delivery, Env, Incoming, Json, Provider, Source, find_source, inbox, required
from webhook_receiver.lib.strict_json import dig_text
from webhook_receiver.lib.text import digest, encode
from webhook_receiver.lib.times import from_unix, iso

TYPE_FIELDS = ("type", "event_type", "eventType")


class Standard(Provider):
    """Any sender that signs as the Standard Webhooks specification says."""

    name = "standard"
    title = "Standard Webhooks"
    signature_header = "webhook-signature"
    encoding = "base64"
    other_headers = ("webhook-id", "webhook-timestamp", "svix-id", "svix-timestamp")
    signed = "webhook-id, webhook-timestamp and the raw body, joined by full stops"
    dated_by = "the webhook-timestamp header"
    keyed_by = "the webhook-id header"

    def configure(self, env: Env, source: Source) -> Source:
        try:
            usable = all(self.keys(secret)[0] for secret in source.secrets)
        except ValueError:
            usable = False
        if not usable:
            raise env.error("SECRET", "and SECRET_PREVIOUS must be whsec_ followed by base64")
        return source

    def keys(self, secret: str) -> list[bytes]:
        text = secret.removeprefix("whsec_")
        padding = "=" * (-len(text) % 4)
        return [base64.b64decode(text + padding, validate=True)]

    def signature_in(self, delivery: Delivery) -> str:
        return delivery.header(_named(delivery, "signature"))

    def signed_parts(self, delivery: Delivery) -> tuple[bytes, list[str]]:
        id = delivery.header(_named(delivery, "id"))
        timestamp = delivery.header(_named(delivery, "timestamp"))
        entries = self.signature_in(delivery).split(" ")
        offered = [entry.removeprefix("v1,") for entry in entries if entry.startswith("v1,")]
        return encode(f"{id}.{timestamp}.") + delivery.body, offered

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        id = f"msg_{digest(body)[:24]}"  # One body always has the same id, so that sending it again is a duplicate.
        timestamp = str(int(at.timestamp()))
        signature = self.signature(source, f"{id}.{timestamp}.".encode() + body)
        return {"webhook-id": id, "webhook-timestamp": timestamp, self.signature_header: f"v1,{signature}"}

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        return Incoming(
            key=required(delivery.headers, _named(delivery, "id")),
            type=_type_of(payload),
            sent_at=from_unix(delivery.header(_named(delivery, "timestamp"))),
        )

    def example(self, id: str, at: datetime) -> Json:
        return {"type": "contact.created", "timestamp": iso(at), "data": {"id": id}}


def _named(delivery: Delivery, part: str) -> str:
    """Return the name of the id, timestamp or signature header. All three have the prefix that the signature has."""
    if delivery.header("svix-signature") and not delivery.header("webhook-signature"):
        return f"svix-{part}"
    return f"webhook-{part}"


def _type_of(payload: Any) -> str:
    for field in TYPE_FIELDS:
        if type := dig_text(payload, field):
            return type
    return "unknown"


provider = Standard()
bp = Blueprint("standard", __name__)


@bp.route("/webhooks/standard", methods=["POST", "HEAD"], strict_slashes=False)
@bp.route("/webhooks/standard/<name>", methods=["POST", "HEAD"], strict_slashes=False)
def receive(name: str = "default") -> Response:
    """Take a webhook for the source of this name."""
    return inbox.receive(provider, find_source("standard", name))
