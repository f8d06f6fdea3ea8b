"""A stand-in for Chameleon: sample webhooks and its REST API."""

import secrets
from datetime import datetime

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from webhook_receiver import Json
from webhook_receiver.lib.times import iso
from webhook_receiver.sandbox import EPOCH, is_token, person, pick, state, trouble, unsubscribe

bp = Blueprint("chameleon", __name__)
TIMES = [("sent_at",)]
TYPES = (
    "response.finished",
    "ping",
    *(
        f"{kind}.{action}"
        for kind in ("tour", "survey", "embed")
        for action in ("started", "completed", "exited", "snoozed", "button.clicked")
    ),
    *(f"helpbar.{action}" for action in ("search", "answer", "item.action", "item.error")),
    "alert.triggered",
    *(f"demo.{action}" for action in ("started", "finished", "reveal", "form.submitted", "email.added")),
    "survey.finished",  # the old name of response.finished
)
NAMES = {"tour": "Set up monthly giving", "survey": "How easy was it to give?", "embed": "Year-end appeal"}


def sample(type: str, at: datetime, about: int) -> Json:
    """Return a new event."""
    return {"id": secrets.token_hex(12), "kind": type, "sent_at": iso(at), "data": _data(type, at, about)}


def _data(type: str, at: datetime, about: int) -> Json:
    family, _, verb = type.partition(".")
    profile = _profile(f"{about:024x}")
    action = {"id": secrets.token_hex(12)}
    if type == "ping":
        return {"account": {"id": "a" * 24, "domain": "example.org", "name": "Example Trust"}}
    if type in ("response.finished", "survey.finished"):
        response = {"id": f"f{about:023x}", "survey_id": _experience("survey")["id"], "profile_id": profile["id"]}
        response |= {"button_order": 2, "button_text": "Very hard", "input_text": "I could not find my fund."}
        response |= {"href": "https://example.org/give", "finished_at": iso(at)}
        return {"profile": profile, "response": response, "survey": _experience("survey")}
    if family == "alert":
        experiences = [{**_experience("tour"), "kind": "tour"}]
        return {"action": action, "alert_group": _experience("alert_group"), "experiences": experiences}
    data: Json = {"action": {**action, **_ACTIONS.get(verb, {})}, "profile": profile}
    if family in NAMES:
        data |= {family: _experience(family), "step": {"id": "b" * 24, "body": "Thank you for giving."}}
    if verb == "button.clicked":
        data["button"] = {"id": "c" * 24, "text": "Next", "tour_action": "next", "position": "bottom_right"}
    if family == "demo":
        data |= {"demo": {"id": "d" * 24}, "demo_run": {"id": f"d{about:023x}"}}
        if verb != "started":
            data["profile"] = None  # The viewer is anonymous.
    return data


_ACTIONS: dict[str, Json] = {
    "snoozed": {"deferred_until": "2030-01-01T00:00:00.000Z", "deferred_hours": 24, "deferred_count": 1},
    "search": {"query": "tax receipt", "results_count": 3},
    "answer": {"query": "Is it deductible?", "answer": "Yes.", "results_count": 1, "references": []},
    "item.action": {"item_uid": "receipts", "href": "https://example.org/receipts", "kinds": ["url"]},
    "item.error": {"item_uid": "receipts", "href": "https://example.org/receipts", "kinds": ["script"]},
    "form.submitted": {"submission": {"id": "e" * 24, "data": [{"field": {"name": "Town"}, "value": "Leeds"}]}},
    "email.added": {"email": "visitor@example.org"},
}


def _profile(id: str) -> Json:
    first, last, email = person(id)
    return {"id": id, "uid": f"donor-{id[-6:]}", "name": f"{first} {last}", "email": email, "last_seen_at": EPOCH}


def _experience(kind: str, id: str = "") -> Json:
    return {"id": id or kind.encode().hex().ljust(24, "0"), "name": NAMES.get(kind, "Unseen for a week")}


def _error(status: int, message: str) -> ResponseReturnValue:
    headers = {"X-Retry-After": "8"} if status == 429 else {}
    return {"code": status, "messages": [message]}, status, headers


@bp.before_request
def _guard() -> ResponseReturnValue | None:
    authorised = is_token(request.headers.get("X-Account-Secret"))
    if status := trouble(authorised, denied=403):
        return _error(status, "The request could not be served")
    return None


@bp.get("/")
def whoami() -> Json:
    """Say whose secret this is."""
    return {"account": {"id": "a" * 24}, "user": {"id": "1" * 24}}


@bp.get("/v3/analyze/profiles/<path:id>")
def profile(id: str) -> Json:
    """Serve a profile with any id. Each is at one of two companies."""
    return {"profile": {**_profile(id), "company_id": pick(id, "c1", "c2").ljust(24, "0"), "created_at": EPOCH}}


@bp.get("/v3/analyze/companies/<path:id>")
def company(id: str) -> Json:
    """Serve a company with any id."""
    return {"company": {"id": id, "uid": id[:2], "name": pick(id, "Example Bakery", "Sample & Sons")}}


@bp.get("/v3/edit/<any(tours,surveys,embeds,alert_groups):kinds>/<path:id>")
def experience(kinds: str, id: str) -> Json:
    """Serve a tour, survey, embed or alert group with any id."""
    kind = kinds.removesuffix("s")
    return {kind: {**_experience(kind, id), "published_at": EPOCH, "segment_ids": []}}


@bp.get("/v3/edit/webhooks")
def webhooks() -> Json:
    """List the webhooks."""
    return {"webhooks": state().subscriptions["chameleon"]}


@bp.post("/v3/edit/webhooks")
def add_webhook() -> ResponseReturnValue:
    """Add a webhook."""
    asked = request.get_json()
    existing = state().subscriptions["chameleon"]
    if not asked.get("url", "").startswith("https://") or not asked.get("topics") or len(existing) >= 5:
        return _error(422, "A webhook needs an https url and topics, and there may be five at most")
    existing.append({"id": secrets.token_hex(12), "uid": asked["url"], "name": "Webhook", "last_item_state": "valid"})
    return {"webhook": existing[-1]}


@bp.delete("/v3/edit/webhooks/<id>")
def remove_webhook(id: str) -> ResponseReturnValue:
    """Remove a webhook."""
    if not unsubscribe("chameleon", id):
        return _error(404, "Not found")
    return {"webhook": {"id": id}}


@bp.post("/v3/observe/hooks/<any(profiles,companies,events):hook>")
def observe(hook: str) -> ResponseReturnValue:
    """Take a profile, a company or an event that is sent to Chameleon, and note it for tests to see."""
    data = request.get_json()
    if {"id", "uid", "email"}.isdisjoint(data) or (hook == "events" and "name" not in data):
        return _error(422, "Say whom this is about, and name the event")
    state().received.append({hook: data})
    singular = {"profiles": "profile", "companies": "company", "events": "event"}[hook]
    return {singular: {"id": data.get("id") or secrets.token_hex(12)}}
