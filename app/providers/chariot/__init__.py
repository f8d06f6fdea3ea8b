"""Chariot: grants from donor-advised funds. https://docs.givechariot.com

Set up     Set CHARIOT_API_TOKEN to your API key; for Chariot's sandbox, also set CHARIOT_API_URL
           to https://sandboxapi.givechariot.com. Then: receiver chariot subscribe <url>,
           which makes CHARIOT_SECRET if you have none.
Route      POST /webhooks/chariot[/<source>]
Signature  Chariot-Webhook-Signature: t=<ISO time>,v1=<HMAC-SHA256 of "t.body", in hex>
           Any v1 may match. Other schemes are ignored, so none can be used to downgrade.
Age        The header's t, 300 s
Duplicate  The body's id
Answers    200; 401 if unsigned; 400 if stale or unreadable. Chariot retries up to 10 times (never
           in its sandbox), and disables an endpoint after 5 days of failure.
Fetches    The object that the category names. Events carry nothing but its id.
Missed     receiver chariot subscribe <url>, and then receiver chariot backfill
"""

from datetime import datetime
from typing import Any

from flask import Blueprint, Response

from webhook_receiver import (
    ApiError,
    Delivery,
    Incoming,
    Provider,
    Resources,
    Source,
    find_source,
    inbox,
    required,
    url_of,
)
from webhook_receiver.lib.strict_json import dig_text
from webhook_receiver.lib.text import encode
from webhook_receiver.lib.times import iso

OBJECTS = (
    "grant",
    "unintegrated_grant",
    "donor_account",
    "authorization_token",
    "grant_request",
    "disbursement",
    "inbound_transfer",
    "donation",
    "deposit",
    "verification_request",
)
CATEGORIES = tuple(f"{kind}.{change}" for kind in OBJECTS for change in ("created", "updated"))


class Chariot(Provider):
    """Chariot's webhooks, each of which names one object to fetch."""

    name = "chariot"
    title = "Chariot"
    signature_header = "Chariot-Webhook-Signature"
    api_url = "https://api.givechariot.com"
    api_probe = "/v1/events?limit=1"
    resource_types = dict.fromkeys(OBJECTS)
    signed = "the header's t, a full stop, and the raw body"
    dated_by = "the t in the signature's header"
    keyed_by = "the body's id"

    def signed_parts(self, delivery: Delivery) -> tuple[bytes, list[str]]:
        message = encode(f"{self._time(delivery)}.") + delivery.body
        return message, self._values(delivery, "v1")

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        t = iso(at, "seconds")
        signature = self.signature(source, f"{t}.".encode() + body)
        return {self.signature_header: f"t={t},v1={signature}"}

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        return Incoming(
            key=required(payload, "id"),
            type=required(payload, "category"),
            sent_at=self._time(delivery),
            subject=dig_text(payload, "associated_object_id"),
        )

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        kind = type.partition(".")[0]
        id = dig_text(payload, "associated_object_id")
        if kind not in OBJECTS or not id:
            return
        url = url_of(resources.source, "v1", f"{kind}s", id)
        if type == "donation.deleted":
            _get_deleted_donation(id, url, resources)
        else:
            resources.get(kind, id, url, id_field="id")

    def _time(self, delivery: Delivery) -> str:
        """Return the header's first t, or "" if it has none."""
        times = self._values(delivery, "t")
        return times[0] if times else ""

    def _values(self, delivery: Delivery, wanted: str) -> list[str]:
        """Return each value of one name in the signature's header, which is a list of name=value."""
        pairs = [part.strip(" \t").partition("=") for part in self.signature_in(delivery).split(",")]
        return [value for name, _, value in pairs if name == wanted]


def _get_deleted_donation(id: str, url: str, resources: Resources) -> None:
    """Fetch a donation that was deleted or merged. A merged one can still be read, and only the API can say which."""
    try:
        if resources.get("donation", id, url, id_field="id") is None:
            resources.forget("donation", id)  # No call was made, so the stored copy may be of a deleted donation.
    except ApiError as error:
        if error.status != 404:
            raise
        resources.erase("donation", id)


provider = Chariot()
bp = Blueprint("chariot", __name__)


@bp.route("/webhooks/chariot", methods=["POST", "HEAD"], strict_slashes=False)
@bp.route("/webhooks/chariot/<name>", methods=["POST", "HEAD"], strict_slashes=False)
def receive(name: str = "default") -> Response:
    """Take a webhook for the source of this name."""
    return inbox.receive(provider, find_source("chariot", name))
