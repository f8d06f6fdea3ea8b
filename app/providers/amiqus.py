"""Amiqus: identity checks and onboarding. https://developers.amiqus.co

Set up     Set AMIQUS_API_TOKEN to a personal access token. Then: receiver amiqus subscribe <url>,
           which prints the AMIQUS_SECRET that Amiqus chose.
Route      POST /webhooks/amiqus[/<source>], or /webhooks/amiqus?team_id=<source>
Signature  X-AQID-Signature: HMAC-SHA256 of the body, in base64
Age        triggered_at, 7 days. It says when the event happened, and people resend days later.
Duplicate  A hash of the parsed body, since there is no event id. Two changes within one second
           look the same and count as one, so the fetch waits a second and sees both.
Answers    200; 404 if unsigned, as for an unknown source; 400 if stale or unreadable. Amiqus
           waits 5 s, tries 5 times in 28 minutes, and switches off after 10 lost events in a row.
Fetches    The client, record, case, organisation and form, and with AMIQUS_DOWNLOAD_PDF=1 a
           finished record's PDF. client.deleted erases the client and all of these that are theirs.
Missed     receiver amiqus backfill
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any
from uuid import uuid4

from flask import Request

from app.config import Source, settings
from app.lib.env import Env
from app.lib.strict_json import dig, dig_text
from app.lib.text import digest
from app.providers.api import url_of
from app.providers.base import Change, Delivery, Incoming, Provider, Resources, required

CHANGES = {  # what happened, to what, and the field that names it
    "client.created": ("create", "client", "id"),
    "client.deleted": ("delete", "client", "id"),
    "form.deleted": ("delete", "form", "reference"),
}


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

    def configure(self, env: Env, source: Source) -> Source:
        return replace(source, options={"DOWNLOAD_PDF": "1"} if env.flag("DOWNLOAD_PDF") else {})

    def find_source(self, request: Request, route: Mapping[str, str]) -> Source | None:
        team = None if route else settings().sources.get((self.name, request.args.get("team_id", "").lower()))
        return team or super().find_source(request, route)

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        return {**super().sign(source, body, at, type), "X-AQID-Delivery-Id": str(uuid4())}

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        if dig(payload, "trigger") is None and dig(payload, "event"):  # the shape in Amiqus's API spec
            key, type = required(payload, "uuid"), required(payload, "event")
        else:
            key, type = digest(json.dumps(payload, sort_keys=True)), required(payload, "trigger", "alias")
        ids = (dig_text(payload, "data", kind, "id") for kind in ("client", "organisation", "record", "case"))
        event = Incoming(key, type, sent_at=happened_at(payload), subject=next(filter(None, ids), None))
        if type in CHANGES:
            verb, kind, field = CHANGES[type]
            id = dig_text(payload, "data", kind, field)
            event.change = Change(verb, kind, id) if id else None
        return event

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        if type in ("client.deleted", "form.deleted"):
            return
        source, data = resources.source, dig(payload, "data")
        client_id, form_id = dig_text(data, "client", "id"), dig_text(data, "form", "reference")
        owner = ("client", client_id) if client_id else None
        for kind in ("client", "organisation", "case"):
            if id := dig_text(data, kind, "id"):
                resources.get(kind, id, url_of(source, f"{kind}s", id), owner=owner if kind == "case" else None)
        if form_id and client_id:
            resources.get("form", form_id, url_of(source, "clients", client_id, "forms", form_id), owner=owner)

        # An organisation's record has no published URL, and its id might name someone else's record.
        if (id := dig_text(data, "record", "id")) and dig(data, "record", "type") != "organisation":
            url = url_of(source, "records", id)
            record = resources.get("record", id, url, owner=owner)
            if not owner and (client_id := dig_text(record, "client") or dig_text(record, "client", "id")):
                owner = ("client", client_id)  # the event did not say whose it is
                record = resources.get("record", id, url, owner=owner)  # notes the owner; makes no new call
            if record and type == "record.finished" and "DOWNLOAD_PDF" in source.options:
                resources.download("record_pdf", id, f"{url}/download", owner=owner)


def happened_at(payload: Any) -> object:
    return dig(payload, "trigger", "triggered_at") or dig(payload, "sent_at")


provider = Amiqus()
