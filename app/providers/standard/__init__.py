"""Standard Webhooks: a worked example of adding a provider. https://www.standardwebhooks.com

Set up     Add "standard" to ENABLED in app/providers/__init__.py, and set STANDARD_SECRET=whsec_...
Route      POST /webhooks/standard[/<source>]
Signature  webhook-signature: "v1,<HMAC-SHA256 of id.timestamp.body, in base64>", space-separated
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
from webhook_receiver.lib.text import digest, encode
from webhook_receiver.lib.times import from_unix, iso


class Standard(Provider):
    name, title = "standard", "Standard Webhooks"
    signature_header = "webhook-signature"
    encoding = "base64"
    other_headers = ("webhook-id", "webhook-timestamp", "svix-id", "svix-timestamp")
    signed = "webhook-id, webhook-timestamp and the raw body, joined by full stops"
    dated_by, keyed_by = "the webhook-timestamp header", "the webhook-id header"

    def configure(self, env: Env, source: Source) -> Source:
        try:
            if all(self.keys(secret)[0] for secret in source.secrets):
                return source
        except ValueError:
            pass
        raise env.error("SECRET", "and SECRET_PREVIOUS must be whsec_ followed by base64")

    def keys(self, secret: str) -> list[bytes]:
        text = secret.removeprefix("whsec_")
        return [base64.b64decode(text + "=" * (-len(text) % 4), validate=True)]

    def signature_in(self, delivery: Delivery) -> str:
        return delivery.header(_named(delivery, "signature"))

    def signed_parts(self, delivery: Delivery) -> tuple[bytes, list[str]]:
        prefix = encode("".join(f"{delivery.header(_named(delivery, part))}." for part in ("id", "timestamp")))
        offered = self.signature_in(delivery).split(" ")
        return prefix + delivery.body, [entry[3:] for entry in offered if entry.startswith("v1,")]

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        id, timestamp = f"msg_{digest(body)[:24]}", str(int(at.timestamp()))
        signature = self.signature(source, f"{id}.{timestamp}.".encode() + body)
        return {"webhook-id": id, "webhook-timestamp": timestamp, self.signature_header: f"v1,{signature}"}

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        sent_at = from_unix(delivery.header(_named(delivery, "timestamp")))
        return Incoming(required(delivery.headers, _named(delivery, "id")), required(payload, "type"), sent_at)

    def example(self, id: str, at: datetime) -> Json:
        return {"type": "contact.created", "timestamp": iso(at), "data": {"id": id}}


def _named(delivery: Delivery, part: str) -> str:
    """All three headers are taken under one prefix: the signature's."""
    return (
        f"svix-{part}"
        if delivery.header("svix-signature") and not delivery.header("webhook-signature")
        else f"webhook-{part}"
    )


provider = Standard()
bp = Blueprint("standard", __name__)


@bp.route("/webhooks/standard", methods=["POST", "HEAD"], strict_slashes=False)
@bp.route("/webhooks/standard/<name>", methods=["POST", "HEAD"], strict_slashes=False)
def receive(name: str = "default") -> Response:
    return inbox.receive(provider, find_source("standard", name))
