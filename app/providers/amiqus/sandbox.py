"""A stand-in for Amiqus: sample webhooks, its REST API and its delivery log."""

import math
import secrets
import time
import uuid
from datetime import datetime

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from webhook_receiver import Json
from webhook_receiver.lib.strict_json import dig, dig_text
from webhook_receiver.lib.times import iso
from webhook_receiver.sandbox import EPOCH, happened, has_bearer, person, state, trouble, unsubscribe

from . import happened_at

bp = Blueprint("amiqus", __name__)
API_PATH = "/api/v2"
SETTINGS = {"DOWNLOAD_PDF": "1"}
TIMES = [("trigger", "triggered_at"), ("sent_at",)]
VERBS = {
    "record": "finished created updated bounced reviewed unreviewed",
    "client": "created updated status organisations archived unarchived record deleted "
    "deletion_reminder_updated deletion_reminder_deleted deletion_reminder_due",
    "form": "attached modified sent submitted updated deleted",
    "case": "created updated status approved rejected archived unarchived item_added item_removed",
    "watchlist": "updated",
}
TYPES = (*(f"{family}.{verb}" for family, verbs in VERBS.items() for verb in verbs.split()), "ping")
KEYS = {  # of `data`, by type or else by family
    "record": "record client case",
    "watchlist": "record client case",
    "client": "client",
    "client.record": "client record",
    "case": "case client",
    "form": "form client",
    "form.sent": "form client record",
    "form.submitted": "form client record case",
    "form.deleted": "form",
}
NOT_FOUND = {"error": "Not found"}, 404
UNKNOWN_EVENTS = {"events": ["Give a url and at least one known event."]}, 422
DATES = {"created_at": EPOCH, "updated_at": EPOCH}
PDF = (
    b"%PDF-1.4\n1 0 obj<</Type/Catalog/Pages 2 0 R>>endobj\n2 0 obj<</Type/Pages/Kids[3 0 R]/Count 1>>endobj\n"
    b"3 0 obj<</Type/Page/Parent 2 0 R/MediaBox[0 0 595 842]>>endobj\ntrailer<</Root 1 0 R>>\n%%EOF\n"
)


def sample(type: str, at: datetime, about: int) -> Json:
    """Return a new event. Client n has record n and case n, so that the API can tell whose they are."""
    link = "https://id.amiqus.co/api/v2"
    reference = str(uuid.UUID(int=about))
    things: Json = {kind: {"id": about, "show": f"{link}/{kind}s/{about}"} for kind in ("client", "record", "case")}
    things["record"] |= {"type": "client", "download": f"{link}/records/{about}/download"}
    things["form"] = {"reference": reference, "show": f"{link}/clients/{about}/forms/{reference}"}
    data: object
    if type == "ping":
        data = ["ping"]
    elif type == "client.deleted":
        data = {"client": {"id": about}}
    else:
        family = type.partition(".")[0]
        keys = KEYS.get(type) or KEYS.get(family, "")
        data = {key: things[key] for key in keys.split()}
    webhook = {"uuid": str(uuid.UUID(int=7)), "created_at": EPOCH, "events": ["*"]}
    return {"webhook": webhook, "trigger": {"triggered_at": iso(at, "seconds"), "alias": type}, "data": data}


def _named(id: int) -> Json:
    first, last, email = person(id)
    name = {"object": "name", "first_name": first, "last_name": last}
    return {"name": name | dict.fromkeys(("name", "full_name", "complete_name"), f"{first} {last}"), "email": email}


def _page(items: list[Json]) -> Json:
    page = request.args.get("page", 1, int)
    limit = min(request.args.get("limit", 100, int), 100)
    pages = max(math.ceil(len(items) / limit), 1)
    data = items[(page - 1) * limit : page * limit]
    links = None
    if pages > 1:
        urls = {number: f"{request.base_url}?page={number}" for number in range(1, pages + 1)}
        links = {"next": urls.get(page + 1), "previous": urls.get(page - 1)}
    numbers = {"total": len(items), "count": len(data), "limit": limit, "current_page": page, "total_pages": pages}
    return {"object": "paginated_list", "data": data, **numbers, "links": links}


@bp.before_request
def _guard() -> ResponseReturnValue | None:
    status = trouble(has_bearer())
    if not status:
        return None
    headers = {}
    if status == 429:
        headers = {"Retry-After": "8", "X-RateLimit-Remaining": "0", "X-RateLimit-Reset": str(int(time.time()) + 8)}
    field = "error" if status in (401, 404) else "message"
    return {field: "The request could not be served"}, status, headers


@bp.get("/api/v2/status")
def status() -> ResponseReturnValue:
    """Answer that the API is up."""
    return "", 204


@bp.get("/api/v2/<any(clients,records,cases,organisations):kinds>/<id>")
def resource(kinds: str, id: str) -> ResponseReturnValue:
    """Serve a client, record, case or organisation with any numeric id."""
    if not id.isdecimal():
        return NOT_FOUND
    step = {"object": "step", "id": 1, "type": "check.photo_id", "check": None, "completed_at": None}
    to_do = {"steps": [step], "perform_url": f"https://example.org/perform/{id}"}
    fields = {
        "clients": {**_named(int(id)), "status": "pending", "dob": "1990-01-01", "reference": None, "mobile": None},
        "records": {**_named(int(id)), **to_do, "status": _record_status(id), "client": int(id)},
        "cases": {"name": "Volunteer onboarding", "status": "pending", "client": int(id), "items": None},
        "organisations": {"name": "Example Bakery Ltd", "status": "approved", "company_number": "00000000"},
    }
    return {"object": kinds.removesuffix("s"), "id": int(id), **fields[kinds], **DATES}


@bp.get("/api/v2/clients/<int:id>/forms/<reference>")
def form(id: int, reference: str) -> Json:
    """Serve a client's form with any reference."""
    return {
        "object": "client_form",
        "id": id,
        "reference": reference,
        "type": "requested",
        "client": id,
        **DATES,
    }


@bp.get("/api/v2/records/<id>/download")
def download(id: str) -> ResponseReturnValue:
    """Serve a record's PDF, which is one blank page."""
    return PDF, {"Content-Type": "application/pdf"}


@bp.get("/api/v2/webhooks")
def webhooks() -> Json:
    """List the webhooks."""
    return _page(state().subscriptions["amiqus"])


@bp.post("/api/v2/webhooks")
def add_webhook() -> ResponseReturnValue:
    """Add a webhook, and choose its secret."""
    asked = request.get_json()
    existing = state().subscriptions["amiqus"]
    if not asked.get("url") or not _known(asked.get("events")):
        return UNKNOWN_EVENTS
    secret = state().secrets.get("amiqus") or secrets.token_hex(32)
    made = {
        "object": "webhook",
        "id": max((hook["id"] for hook in existing), default=0) + 1,
        "uuid": str(uuid.uuid4()),
        "secret": secret,
    }
    existing.append({**made, "is_enabled": True, **asked, **DATES})
    return existing[-1], 201


@bp.patch("/api/v2/webhooks/<int:id>")
def change_webhook(id: int) -> ResponseReturnValue:
    """Change the given fields of a webhook."""
    hook = _webhook(id)
    if not hook:
        return NOT_FOUND
    if not _known(request.get_json().get("events", ["*"])):
        return UNKNOWN_EVENTS
    hook.update(request.get_json())
    return hook


@bp.delete("/api/v2/webhooks/<int:id>")
def remove_webhook(id: int) -> ResponseReturnValue:
    """Remove a webhook."""
    if not unsubscribe("amiqus", id):
        return NOT_FOUND
    return "", 204


@bp.get("/api/v2/webhooks/<int:id>/deliveries")
def deliveries(id: int) -> ResponseReturnValue:
    """List the samples that were sent, newest first, as a webhook's delivery log."""
    if not _webhook(id):
        return NOT_FOUND
    all_sent = list(state().events["amiqus"].values())
    log = [_logged(number, sent) for number, sent in enumerate(all_sent, 1)]
    return _page(log[::-1])


def _record_status(id: str) -> str:
    """Return the status that agrees with the samples that were sent about this record."""
    events = happened("amiqus", lambda event: dig_text(event, "data", "record", "id") == id)
    types = [dig(event, "trigger", "alias") for event in events]
    if "record.reviewed" in types:
        return "reviewed"
    if "record.finished" in types:
        return "complete"
    return "pending"


def _known(events: list[str] | None) -> bool:
    """Whether there are events, and each can be subscribed to."""
    if not events or "ping" in events:
        return False
    return set(events) <= {*TYPES, "*", "client.*", "record.*", "form.*", "case.*"}


def _webhook(id: int) -> Json | None:
    return next((hook for hook in state().subscriptions["amiqus"] if hook["id"] == id), None)


def _logged(number: int, sent: Json) -> Json:
    """Return the log's entry for a delivery. Its body has the shape in Amiqus's spec, not the one that was sent."""
    id = dig(sent, "headers", "X-AQID-Delivery-Id") or str(uuid.UUID(int=number))
    type = dig(sent, "body", "trigger", "alias")
    at = happened_at(sent["body"])
    body = {"uuid": id, "event": type, "sent_at": at, "data": dig(sent, "body", "data")}
    asked = {"url": "https://example.org/", "method": "POST", "headers": {"X-AQID-Delivery-Id": id}, "body": body}
    answered: Json = {"status_code": str(sent["status"] or 0), "headers": {}, "body": None}
    entry = {"object": "webhook_delivery", "id": number, "uuid": id, "event": type, "attempts": 1}
    return {**entry, "request": asked, "response": answered, "last_sent_at": at}
