"""Amiqus: identity checks and onboarding. https://developers.amiqus.co

Set up     Set AMIQUS_API_TOKEN to a personal access token. Then: receiver amiqus subscribe <url>,
           which prints the AMIQUS_SECRET that Amiqus chose.
Route      POST /webhooks/amiqus[/<source>], or /webhooks/amiqus?team_id=<source>
Signature  X-AQID-Signature: HMAC-SHA256 of the body, in base64
Age        triggered_at, 7 days. It says when the event happened, and people resend days later.
Duplicate  A hash of the parsed body, since there is no event id; or of its data and delivery id.
           Two changes within one second count as one, so the fetch waits a second and sees both.
Answers    200; 404 if unsigned, as for an unknown source; 400 if stale or unreadable. Amiqus
           waits 5 s, tries 5 times in 28 minutes, and switches off after 10 lost events in a row.
Fetches    The client, record, case, organisation and form, and with AMIQUS_DOWNLOAD_PDF=1 a
           finished record's PDF. client.deleted erases the client and all of these that are theirs.
Missed     receiver amiqus subscribe <url>, and then receiver amiqus backfill
"""

import json
from dataclasses import replace
from datetime import datetime
from typing import Any
from uuid import uuid4

from flask import Blueprint, Response, request

from webhook_receiver import (
    Change,
    Delivery,
    Env,
    Incoming,
    Json,
    Provider,
    Ref,
    Resources,
    Source,
    find_source,
    inbox,
    required,
    url_of,
)
from webhook_receiver.lib.strict_json import dig, dig_text
from webhook_receiver.lib.text import digest

ID_FIELDS = {"client": "id", "organisation": "id", "record": "id", "case": "id", "form": "reference"}
CHANGES = {"client.created": "create", "client.deleted": "delete", "form.deleted": "delete"}


class Amiqus(Provider):
    """Amiqus's webhooks, which have no id and may name several resources."""

    name = "amiqus"
    title = "Amiqus"
    signature_header = "X-AQID-Signature"
    encoding = "base64"
    other_headers = ("X-AQID-Delivery-Id", "X-AQID-Delivery-Attempt")
    max_age = 7 * 86400
    unsigned_status = 404
    api_url = "https://id.amiqus.co/api/v2"
    api_rate = 200
    api_probe = "/status"
    wait_headers = ("Retry-After", "X-RateLimit-Reset")
    fetch_delay = 1
    resource_types = {**dict.fromkeys(ID_FIELDS), "record_pdf": "record"}
    dated_by = "the body's triggered_at"
    keyed_by = "a hash of the parsed body, or of its data and X-AQID-Delivery-Id"

    def configure(self, env: Env, source: Source) -> Source:
        if env.flag("DOWNLOAD_PDF"):
            return replace(source, options={"DOWNLOAD_PDF": "1"})
        return source

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        return {**super().sign(source, body, at, type), "X-AQID-Delivery-Id": str(uuid4())}

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        if has_spec_shape(payload):
            event = Incoming(required(payload, "uuid"), required(payload, "event"))
        else:
            event = Incoming(digest(json.dumps(payload, sort_keys=True)), required(payload, "trigger", "alias"))
        event.sent_at = happened_at(payload)
        ids = _ids(payload)
        event.subject = next(iter(ids.values()), None)
        kind = event.type.partition(".")[0]
        if event.type in CHANGES and kind in ids:
            event.change = Change(CHANGES[event.type], kind, ids[kind])
        if delivery_id := delivery.header("X-AQID-Delivery-Id"):
            # The second key covers only `data`, because the delivery log may spell the rest of a body otherwise.
            event.other_key = digest(delivery_id, json.dumps(dig(payload, "data"), sort_keys=True))
        return event

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        def get(kind: str, *folder: str, owner: Ref | None = None) -> Json | None:
            url = url_of(resources.source, *folder, f"{kind}s", ids[kind])
            return resources.get(kind, ids[kind], url, owner=owner, id_field=ID_FIELDS[kind])

        ids = _ids(payload)
        if dig(payload, "data", "record", "type") == "organisation":
            # An organisation's record has no published URL, and its id might name someone else's record.
            ids.pop("record", None)
        for kind, id in ids.items():
            resources.mention(kind, id)
        if CHANGES.get(type) == "delete":
            return

        owner = None
        if "client" in ids:
            owner = ("client", ids["client"])
            get("client")
        if "organisation" in ids:
            get("organisation")
        if "case" in ids:
            get("case", owner=owner)
        if "form" in ids and "client" in ids:
            get("form", "clients", ids["client"], owner=owner)
        if "record" not in ids:
            return

        record = get("record", owner=owner)
        client_id = dig_text(record, "client") or dig_text(record, "client", "id")
        if client_id and not owner:
            # Only the record says whose it is. Asking for it again notes the owner, and makes no new call.
            owner = ("client", client_id)
            record = get("record", owner=owner)
        if record and type == "record.finished" and "DOWNLOAD_PDF" in resources.source.options:
            url = url_of(resources.source, "records", ids["record"], "download")
            resources.download("record_pdf", ids["record"], url, owner=owner)


def has_spec_shape(payload: Any) -> bool:
    """Whether a body has the shape in Amiqus's API spec, with `event`, and not the one in its guide, with `trigger`."""
    return dig(payload, "trigger") is None and bool(dig(payload, "event"))


def happened_at(payload: Any) -> object:
    """Return an event's time as it was sent, from a body of either shape."""
    return dig(payload, "trigger", "triggered_at") or dig(payload, "sent_at")


def _ids(payload: Any) -> dict[str, str]:
    """Return the id of each resource that an event names, by type, in the order of ID_FIELDS."""
    ids = {kind: dig_text(payload, "data", kind, field) for kind, field in ID_FIELDS.items()}
    return {kind: id for kind, id in ids.items() if id}


provider = Amiqus()
bp = Blueprint("amiqus", __name__)


@bp.route("/webhooks/amiqus", methods=["POST", "HEAD"], strict_slashes=False)
@bp.route("/webhooks/amiqus/<name>", methods=["POST", "HEAD"], strict_slashes=False)
def receive(name: str = "") -> Response:
    """Take a webhook for the source that the path names, or else the one that team_id names, or else the default."""
    if name:
        source = find_source("amiqus", name)
    else:
        source = find_source("amiqus", request.args.get("team_id", "")) or find_source("amiqus", "default")
    return inbox.receive(provider, source)
