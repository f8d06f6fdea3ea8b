"""A stand-in for Chariot: sample webhooks and its REST API. It is not Chariot's own test service."""

import uuid
from datetime import datetime
from http import HTTPStatus

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from webhook_receiver import Json
from webhook_receiver.lib.strict_json import dig
from webhook_receiver.lib.times import iso
from webhook_receiver.sandbox import EPOCH, happened, has_bearer, person, pick, state, trouble

from . import CATEGORIES

bp = Blueprint("chariot", __name__)
TYPES = (*CATEGORIES, "donation.deleted", "connection.revoked")


def sample(type: str, at: datetime, about: int) -> Json:
    """Return a new event."""
    kind = type.partition(".")[0]
    id = f"{kind}_{about}"
    if kind.endswith("grant"):
        id = str(uuid.uuid5(uuid.NAMESPACE_OID, str(about)))
    event = {"id": f"event_{uuid.uuid4().hex[:16]}", "created_at": iso(at), "category": type}
    return {**event, "associated_object_type": kind, "associated_object_id": id}


def _objects(id: str) -> dict[str, Json]:
    """Return an object of each kind for this id, by the kind's name in the API's paths."""
    first, last, email = person(id)
    cents = pick(id, 5000, 12500, 25000, 100000, 250000)
    updated = happened(
        "chariot", lambda e: (dig(e, "category"), dig(e, "associated_object_id")) == ("grant.updated", id)
    )
    grant = {"workflowSessionId": str(uuid.UUID(int=1)), "fundId": "example-fund", "amount": cents, "createdAt": EPOCH}
    grant |= {"firstName": first, "lastName": last, "email": email}
    history = [{"id": str(uuid.UUID(int=2)), "status": "initiated", "createdAt": EPOCH}]
    tracked: Json = {"trackingId": id[:8].upper(), "statuses": history, "updatedAt": EPOCH}
    tracked |= {"feeDetail": {"total": 0, "contributions": []}, "metadata": {}}
    made = {"created_at": EPOCH, "updated_at": EPOCH}
    ein = "000000000"
    request_for = {"donor_account_id": "donor_account_1", "ein": ein, "amount_cents": cents, "frequency": "one_time"}
    amounts = {"amount_gross": cents, "amount_fee": 100, "amount_net": cents - 100, "currency": "USD"}
    transfer = {"amount": cents, "currency": "USD", "financial_account_id": "account_1"}
    return {
        "grants": {**grant, **tracked, "status": "Completed" if updated else "Initiated"},
        "unintegrated_grants": {**grant, "status": "Unknown"},
        "donor_accounts": {**made, "status": "approved", "donor": {"email": email, "first_name": first}},
        "authorization_tokens": {
            "created_at": EPOCH,
            "donor_account_id": "donor_account_1",
            "status": "verified",
            "expires_at": EPOCH,
        },
        "grant_requests": {**made, **request_for, "status": "pending", "form_url": "https://example.org/give"},
        "disbursements": {
            **made,
            "organization_id": "org_1",
            "program_id": "program_1",
            "amount": cents,
            "transactions": [],
        },
        "inbound_transfers": {**made, "amount": cents, "status": "completed"},
        "donations": {**made, **amounts, "payment_source_id": "source_1", "purpose": "General", "note": ""},
        "deposits": {**made, "payment_source_id": "source_1", "status": "complete", "transfer": transfer},
        "verification_requests": {
            "ein": ein,
            "organization_name": "Example Trust",
            "organization_id": "org_1",
            "status": "verified",
        },
    }


def _problem(status: int) -> ResponseReturnValue:
    problem = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status}
    return ({**problem, "detail": HTTPStatus(status).description}, status, {"Content-Type": "application/problem+json"})


def _page(items: list[Json]) -> Json:
    start = request.args.get("cursor", 0, int)
    end = start + min(request.args.get("limit", 100, int), 100)
    page: Json = {"results": items[start:end]}
    if end < len(items):
        page["nextPageToken"] = str(end)
    return page


@bp.before_request
def _guard() -> ResponseReturnValue | None:
    if status := trouble(has_bearer()):
        return _problem(status)
    return None


@bp.get("/v1/<kinds>/<path:id>")
def resource(kinds: str, id: str) -> ResponseReturnValue:
    """Serve an object of a known kind, with any id."""
    found = _objects(id).get(kinds)
    if not found:
        return _problem(404)
    return {"id": id, **found}


@bp.get("/v1/events")
def events() -> Json:
    """List the events that were sent, by their random ids, since Chariot promises no order."""
    return _page(sorted(happened("chariot", lambda event: dig(event, "id")), key=lambda event: str(event["id"])))


@bp.get("/v1/event_subscriptions")
def subscriptions() -> Json:
    """List the subscriptions, including deleted ones."""
    return _page(state().subscriptions["chariot"])


@bp.post("/v1/event_subscriptions")
def subscribe() -> ResponseReturnValue:
    """Add a subscription. Its secret is never shown again."""
    asked = request.get_json()
    if not asked.get("url") or asked.get("category") not in TYPES:
        return _problem(400)
    made = {"id": f"event_subscription_{uuid.uuid4().hex[:8]}", "created_at": EPOCH, "status": "active"}
    made |= {"url": asked["url"], "category": asked["category"]}
    state().subscriptions["chariot"].append(made)
    state().received.append({"event_subscriptions": asked})
    return made, 201


@bp.patch("/v1/event_subscriptions/<id>")
def change_subscription(id: str) -> ResponseReturnValue:
    """Set a subscription's status, which is also how one is deleted."""
    for subscription in state().subscriptions["chariot"]:
        if subscription["id"] == id:
            subscription["status"] = request.get_json()["status"]
            return subscription
    return _problem(404)
