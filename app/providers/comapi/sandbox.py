"""A stand-in for Comapi: sample webhooks, and its REST API as each of its two hosts serves it."""

import time
import uuid
from datetime import datetime

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from webhook_receiver import Json
from webhook_receiver.lib.strict_json import dig
from webhook_receiver.lib.times import iso
from webhook_receiver.sandbox import EPOCH, happened, has_bearer, is_token, person, state, trouble, unsubscribe

from . import STATUSES, filters_of

bp = Blueprint("comapi", __name__)
api = Blueprint("api", __name__)  # It is registered on `bp` twice, once for each host.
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
RIGHTS = ("canSend", "canAddParticipants", "canRemoveParticipants")
ROLES = {"owner": dict.fromkeys(RIGHTS, True), "participant": dict.fromkeys(RIGHTS, False)}


def sample(type: str, at: datetime, about: int) -> Json:
    """Return a new event. It lacks the fields that Comapi's own example of that type lacks."""
    family, _, verb = type.partition(".")
    event = {"eventId": str(uuid.uuid4()), "accountId": 4100, "apiSpaceId": str(uuid.UUID(int=4100))}
    event |= {"name": type, "timestamp": iso(at)}
    if family == "presence":
        return {**event, "profileId": f"supporter {about}"}
    if type not in ("conversation.participantAdded", "facebook.optin"):
        event["revision"] = REVISIONS.get(verb, 2)
        if not family.endswith("Message"):
            event["etag"] = f'"1a-{uuid.uuid4().hex[:16]}"'
    return {**event, "payload": _payload(family, verb, iso(at), about)}


def _payload(family: str, verb: str, at: str, about: int) -> Json:
    kind = family.removesuffix("Message")
    profile = f"supporter {about}"
    id = profile if kind == "profile" else str(uuid.uuid5(uuid.NAMESPACE_OID, f"{kind} {about}"))
    member = {"profileId": profile, "role": "participant"}
    if verb == "delete":
        return {"id": id, "date": at, "by": "access:back-office"}
    if verb.startswith("participant"):
        return {"id": id, **member}
    if family.endswith("Message"):
        return _message_in(kind, id, verb, profile, at)
    details: Json = {"channel": "sms", "channelStatus": {"sms": {"status": verb, "updatedOn": at}}}
    details["additionalInfo"] = {"to": _phone(id), "successful": verb not in ("failed", "expired")}
    room = {"id": id, "name": "Volunteering", "participants": [member]}
    shapes: dict[str, Json] = {  # by type, or else by family
        "message": {"id": id, "details": details, "updatedOn": at},
        "message.inbound": {"channel": "sms", "from": {"profileId": profile}, "body": "YES", "messageParts": []},
        "profile": {"id": id, "firstName": person(profile)[0]},
        "conversation": {**room, "description": "Saturdays", "roles": ROLES, "isPublic": False},
        "chat": {"id": id, "teamId": "desk"},
        "chat.create": {**room, "teamId": "desk", "channelId": "sms", "context": {"conversationId": id}},
        "chat.channelUpdated": {"id": id, "channelId": "email"},
        "chat.closed": {"id": id, "teamId": "desk", "bypassMessage": False, "closeTimeSecs": 90},
        "facebook": {
            "profileId": profile,
            "fbMessengerId": "1",
            "pageId": "2",
            "stateData": {},
            "ref": "",
            "rawData": {},
        },
    }
    return shapes.get(f"{family}.{verb}") or shapes.get(family) or {"profileId": profile}


def _message_in(kind: str, id: str, verb: str, profile: str, at: str) -> Json:
    """Return the payload of a message in a conversation or a chat, or of a receipt for one."""
    message: Json = {"id": str(uuid.uuid4())}
    where = {f"{kind}Id": id, "direction": "inbound"}
    if kind == "chat":
        where["teamId"] = "desk"
    else:
        where["scope"] = "a2p"
        message["conversationEventId"] = 1
    if verb != "sent":
        return {**message, **where, "profileId": profile, "isPublicConversation": False, "timestamp": at}
    context = {**where, "from": {"id": profile}, "sentBy": f"session:{profile}", "sentOn": at}
    return {**message, "parts": [{"type": "text/plain", "data": "Can I help?"}], "metadata": {}, "context": context}


def _phone(message: str) -> str:
    return f"447700900{sum(map(ord, message)) % 1000:03}"  # a range kept for fiction


@api.before_request
def _guard() -> ResponseReturnValue | None:
    """Check the credential: a Bearer token on Comapi's host, and Basic on Dotdigital's. Then play any fault."""
    space = (request.view_args or {}).pop("space", None)  # The views serve both hosts, so they take no space.
    if space:
        authorised = has_bearer()
    else:
        given = request.authorization
        authorised = given is not None and given.type == "basic" and is_token(given.password)
    status = trouble(authorised)
    if not status:
        return None
    headers = {}
    if status == 429:
        headers = {"X-RateLimit-Remaining": "0", "X-RateLimit-Reset": str(int(time.time()) + 8)}
    return {"message": "The request could not be served"}, status, headers


@api.get("/messages/<path:id>")
def message(id: str) -> Json:
    """Serve a message, with the furthest status that a sample has announced for it."""
    updates = happened("comapi", lambda event: dig(event, "payload", "id") == id and event.get("name") in STATUSES)
    statuses = [event["name"].removeprefix("message.") for event in updates]
    latest = max(statuses, key=lambda status: REVISIONS.get(status, 2), default="delivered")
    as_sent = {"to": {"phoneNumber": _phone(id)}, "body": "Thank you! Your gift has arrived.", "rules": ["sms"]}
    return {"messageId": id, "status": latest, "statusDetails": {}, "sentOn": EPOCH, "metadata": {}, **as_sent}


@api.get("/profiles/<path:id>")
def profile(id: str) -> Json:
    """Serve a profile with any id."""
    first, last, email = person(id)
    return {"id": id, "firstName": first, "lastName": last, "email": email, "_createdOn": EPOCH}


@api.get("/conversations/<path:id>")
def conversation(id: str) -> Json:
    """Serve a conversation with any id."""
    return {"id": id, "name": "Volunteering", "roles": ROLES, "isPublic": False, "messageScope": "a2p"}


@api.get("/chats/<path:id>")
def chat(id: str) -> Json:
    """Serve a chat with any id."""
    return {"id": id, "name": "Volunteering", "teamId": "desk", "channelId": "sms", "status": "new", "participants": []}


@api.get("/webhooks/availableevents")
def available_events() -> ResponseReturnValue:
    """List the event types, with their filters."""
    return [{"type": type, "description": f"Sent on {type}", "filters": _filters(type)} for type in TYPES]


def _filters(type: str) -> list[Json]:
    return [{"name": name, "required": False, "description": f"Only this {name}"} for name in filters_of(type)]


@api.get("/webhooks")
def webhooks() -> ResponseReturnValue:
    """List the webhooks."""
    return state().subscriptions["comapi"]


@api.post("/webhooks")
@api.put("/webhooks/<id>")
def save_webhook(id: str | None = None) -> ResponseReturnValue:
    """Add a webhook, or replace the one with this id."""
    asked = request.get_json()
    existing = state().subscriptions["comapi"]
    known = all(subscription["type"] in TYPES for subscription in asked.get("subscriptions", []))
    if not (asked.get("name") and asked.get("url") and known):
        return {"validationFailures": [{"paramName": "body", "message": "needs a name, a url and known events"}]}, 400
    if id and id not in [hook["id"] for hook in existing]:
        return {"message": "Not found"}, 404
    existing[:] = [hook for hook in existing if hook["id"] != id]
    existing.append({**asked, "id": id or str(uuid.uuid4()), "_createdOn": EPOCH})
    return existing[-1], 200 if id else 201


@api.delete("/webhooks/<id>")
def remove_webhook(id: str) -> ResponseReturnValue:
    """Remove a webhook."""
    if not unsubscribe("comapi", id):
        return {"message": "Not found"}, 404
    return "", 204


bp.register_blueprint(api, url_prefix="/apispaces/<space>", name="comapi_host")
bp.register_blueprint(api, url_prefix="/cpaas", name="dotdigital_host")
