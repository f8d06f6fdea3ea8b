"""Comapi's webhooks, and its REST API behind both of its hosts."""

import time
import uuid
from datetime import datetime

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from app.lib.strict_json import dig
from app.lib.times import iso
from app.providers.base import Json
from app.providers.comapi import filters_of
from app.sandbox.control import EPOCH, happened, has_bearer, is_token, person, state, trouble

bp, api = Blueprint("comapi", __name__), Blueprint("api", __name__)
API_PATH = "/apispaces/{apiSpaceId}"
TIMES = [("timestamp",)]
VERBS = {
    "message": "delivered sent read expired failed inbound",
    "profile": "create update delete undelete devicesUpdated",
    "conversation": "create update delete undelete participantAdded participantUpdated participantDeleted",
    "conversationMessage": "sent delivered read",
    "chat": "create channelUpdated update teamChanged closed delete participantAdded participantRemoved status",
    "chatMessage": "sent delivered read",
    "presence": "available away offline",
    "facebook": "optin",
    "session": "sessionStarted",
    "interaction": "click",
}
TYPES = tuple(f"{family}.{verb}" for family, verbs in VERBS.items() for verb in verbs.split())
REVISIONS = {"create": 0, "sent": 1, "read": 3, "delete": 4, "undelete": 5}  # any other verb is 2


def sample(type: str, at: datetime, about: int) -> Json:
    family, _, verb = type.partition(".")
    event = {"eventId": str(uuid.uuid4()), "accountId": 4100, "apiSpaceId": str(uuid.UUID(int=4100))}
    event |= {"name": type, "timestamp": iso(at)}
    if family == "presence":
        return {**event, "profileId": f"supporter {about}"}
    return {**event, "revision": REVISIONS.get(verb, 2), "payload": _payload(family, verb, at, about)}


def _payload(family: str, verb: str, at: datetime, about: int) -> Json:
    id, profile = (str(uuid.UUID(int=about * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128)), f"supporter {about}")
    parts = [{"type": "text/plain", "data": "Can I help on Saturday?"}]
    if verb == "delete":
        return {"id": profile if family == "profile" else id, "date": iso(at), "by": "access:back-office"}
    if verb == "inbound":
        return {"channel": "sms", "from": {"profileId": profile}, "body": "YES", "messageParts": []}
    if family == "message":
        details = {"channel": "sms", "channelStatus": {"sms": {"status": verb, "updatedOn": iso(at)}}}
        return {"id": id, "details": details, "updatedOn": iso(at)}
    if family == "profile":
        return {"id": profile, "firstName": person(profile)[0]}
    if family in ("conversation", "chat"):
        joined = {"profileId": profile, "role": "participant"}
        return {"id": id, **(joined if verb.startswith("participant") else {"name": "Volunteering"})}
    if family.endswith("Message"):
        where = {f"{family.removesuffix('Message')}Id": id, "direction": "inbound"}
        more = {"parts": parts, "context": {**where, "from": {"id": profile}}} if verb == "sent" else where
        return {"id": str(uuid.uuid4()), **more}
    return {"profileId": profile}


@api.before_request
def _guard() -> ResponseReturnValue | None:
    in_space, given = (request.view_args or {}).pop("space", None), request.authorization
    basic = given is not None and given.type == "basic" and is_token(given.password)
    if not (status := trouble(has_bearer() if in_space else basic)):
        return None
    headers = {"X-RateLimit-Remaining": "0", "X-RateLimit-Reset": str(int(time.time()) + 8)}
    return {"message": "The request could not be served"}, status, headers if status == 429 else {}


@api.get("/messages/<path:id>")
def message(id: str) -> Json:
    updates = happened("comapi", lambda event: dig(event, "payload", "id") == id and "revision" in event)
    latest = max(updates, key=lambda event: event["revision"], default={"name": "message.delivered"})
    found = {"messageId": id, "status": latest["name"].partition(".")[2], "sentOn": EPOCH, "rules": ["sms"]}
    number = f"447700900{sum(map(ord, id)) % 1000:03}"  # a range kept for fiction
    return {**found, "to": {"phoneNumber": number}, "body": "Thank you! Your gift has arrived."}


@api.get("/profiles/<path:id>")
def profile(id: str) -> Json:
    first, last, email = person(id)
    return {"id": id, "firstName": first, "lastName": last, "email": email, "_createdOn": EPOCH}


@api.get("/conversations/<path:id>")
def conversation(id: str) -> Json:
    rights = {"canSend": True, "canAddParticipants": False, "canRemoveParticipants": False}
    roles = {"owner": dict.fromkeys(rights, True), "participant": rights}
    return {"id": id, "name": "Volunteering", "roles": roles, "isPublic": False, "messageScope": "a2p"}


@api.get("/chats/<path:id>")
def chat(id: str) -> Json:
    return {"id": id, "name": "Volunteering", "teamId": "desk", "channelId": "sms", "status": "new", "participants": []}


@api.get("/webhooks/availableevents")
def available_events() -> ResponseReturnValue:
    return [{"type": type, "description": f"Sent on {type}", "filters": _filters(type)} for type in TYPES]


def _filters(type: str) -> list[Json]:
    return [{"name": name, "required": False, "description": f"Only this {name}"} for name in filters_of(type)]


@api.get("/webhooks")
def webhooks() -> ResponseReturnValue:
    return state().subscriptions["comapi"]


@api.post("/webhooks")
@api.put("/webhooks/<id>")
def save_webhook(id: str | None = None) -> ResponseReturnValue:
    asked, existing = request.get_json(), state().subscriptions["comapi"]
    known = all(subscription["type"] in TYPES for subscription in asked.get("subscriptions", []))
    if not (asked.get("name") and asked.get("url") and known):
        return {"validationFailures": [{"paramName": "body", "message": "needs a name, a url and known events"}]}, 400
    existing[:] = [hook for hook in existing if hook["id"] != id]
    existing.append({**asked, "id": id or str(uuid.uuid4()), "_createdOn": EPOCH})
    return existing[-1], 200 if id else 201


bp.register_blueprint(api, url_prefix="/apispaces/<space>", name="comapi_host")
bp.register_blueprint(api, url_prefix="/cpaas", name="dotdigital_host")
