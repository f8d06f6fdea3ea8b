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
    name, title = "amiqus", "Amiqus"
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
    dated_by, keyed_by = "the body's triggered_at", "a hash of the parsed body, or of its data and X-AQID-Delivery-Id"

    def configure(self, env: Env, source: Source) -> Source:
        return replace(source, options={"DOWNLOAD_PDF": "1"} if env.flag("DOWNLOAD_PDF") else {})

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        return {**super().sign(source, body, at, type), "X-AQID-Delivery-Id": str(uuid4())}

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        if dig(payload, "trigger") is None and dig(payload, "event"):  # the shape in Amiqus's API spec
            key, type = required(payload, "uuid"), required(payload, "event")
        else:
            key, type = digest(json.dumps(payload, sort_keys=True)), required(payload, "trigger", "alias")
        ids, kind = _ids(payload), type.partition(".")[0]
        sent_as, data = delivery.header("X-AQID-Delivery-Id"), json.dumps(dig(payload, "data"), sort_keys=True)
        return Incoming(
            key,
            type,
            sent_at=happened_at(payload),
            subject=next(iter(ids.values()), None),
            change=Change(CHANGES[type], kind, ids[kind]) if type in CHANGES and kind in ids else None,
            other_key=digest(sent_as, data) if sent_as else None,  # the delivery log may respell the rest
        )

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        def get(kind: str, *folder: str, owner: Ref | None = None) -> Json | None:
            url = url_of(resources.source, *folder, f"{kind}s", ids[kind])
            return resources.get(kind, ids[kind], url, owner=owner, id_field=ID_FIELDS[kind])

        ids = _ids(payload)
        if dig(payload, "data", "record", "type") == "organisation":
            ids.pop("record", None)  # it has no published URL, and its id might name someone else's record
        for kind, id in ids.items():
            resources.mention(kind, id)
        if CHANGES.get(type) == "delete":
            return
        owner = ("client", ids["client"]) if "client" in ids else None
        for kind in ("client", "organisation", "case"):
            if kind in ids:
                get(kind, owner=owner if kind == "case" else None)
        if "form" in ids and owner:
            get("form", "clients", ids["client"], owner=owner)
        if "record" in ids:
            record = get("record", owner=owner)
            if not owner and (client_id := dig_text(record, "client") or dig_text(record, "client", "id")):
                owner = ("client", client_id)  # the event did not say whose it is
                record = get("record", owner=owner)  # notes the owner; makes no new call
            if record and type == "record.finished" and "DOWNLOAD_PDF" in resources.source.options:
                url = url_of(resources.source, "records", ids["record"], "download")
                resources.download("record_pdf", ids["record"], url, owner=owner)


def _ids(payload: Any) -> dict[str, str]:
    return {kind: id for kind, field in ID_FIELDS.items() if (id := dig_text(payload, "data", kind, field))}


def happened_at(payload: Any) -> object:
    return dig(payload, "trigger", "triggered_at") or dig(payload, "sent_at")


provider = Amiqus()
bp = Blueprint("amiqus", __name__)


@bp.route("/webhooks/amiqus", methods=["POST", "HEAD"], strict_slashes=False)
@bp.route("/webhooks/amiqus/<name>", methods=["POST", "HEAD"], strict_slashes=False)
def receive(name: str = "") -> Response:
    team = None if name else find_source("amiqus", request.args.get("team_id", ""))
    return inbox.receive(provider, team or find_source("amiqus", name or "default"))
