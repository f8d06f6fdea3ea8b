"""Comapi, now Dotdigital CPaaS: SMS, chat and app messaging. https://developer.dotdigital.com

Set up     On api.comapi.com, set COMAPI_API_TOKEN. On Dotdigital, set COMAPI_API_URL (such as
           https://r1-api.dotdigital.com/cpaas), COMAPI_API_USER and COMAPI_API_PASSWORD.
           Then: receiver comapi subscribe <url>, which makes COMAPI_SECRET if you have none.
Route      POST /webhooks/comapi[/<source>], with one event or an array of them
Signature  X-Comapi-Signature: HMAC-SHA1 of the body, in hex
Age        Each timestamp, 7 days. It says when the event happened, and retries come a day later.
Duplicate  Each eventId
Answers    200, even if some items were set aside; 401 if unsigned; 400 if every item is stale or
           unreadable. Comapi waits 10 s and retries for 24 hours, but never retries a 400.
Fetches    The message, profile, conversation or chat. A delete erases the stored copy.
Order      By revision, among a batch's events about one resource. The messages of a conversation or
           a chat have a counter of their own. A message's status that comes late is superseded
           once a higher revision has been handled; any other event still runs.
"""

import base64
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from flask import Blueprint, Response

from webhook_receiver import (
    Change,
    Delivery,
    Env,
    Incoming,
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
from webhook_receiver.lib.text import path_segment

STATUSES = ("message.sent", "message.delivered", "message.read", "message.expired", "message.failed")
API_SPACE = "{apiSpaceId}"


class Comapi(Provider):
    """Comapi's webhooks, which come singly or in batches, and its API on either host."""

    name = "comapi"
    title = "Comapi"
    signature_header = "X-Comapi-Signature"
    hash = "sha1"
    batches = True
    max_age = 7 * 86400
    api_url = f"https://api.comapi.com/apispaces/{API_SPACE}"
    api_rate = 35
    api_probe = "/webhooks"
    wait_headers = ("X-RateLimit-Reset", "Retry-After")
    resource_types = {"message": None, "profile": None, "conversation": None, "chat": None}
    dated_by = "each event's timestamp"
    keyed_by = "each event's eventId"

    def configure(self, env: Env, source: Source) -> Source:
        user = env.text("API_USER")
        password = env.text("API_PASSWORD")
        if not (user or password):
            return source
        if not (user and password) or source.api_token:
            raise env.error("API_USER", f"and {env.prefix}API_PASSWORD go together, in place of API_TOKEN")
        if source.api_url == self.api_url:
            raise env.error("API_URL", "must name your Dotdigital region's host when API_USER is set")
        token = base64.b64encode(f"{user}:{password}".encode()).decode()
        return replace(source, api_token=token, options={"API_USER": user, "API_PASSWORD": password})

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        event = Incoming(required(payload, "eventId"), required(payload, "name"), sent_at=dig(payload, "timestamp"))
        about = _about(event.type, payload)
        if not about:
            return event
        kind, id = about
        family, _, verb = event.type.partition(".")
        event.subject = id
        event.sequence = _revision(payload)
        event.counter = family  # `conversation` and `conversationMessage` events count their revisions apart.
        if event.type in STATUSES:
            event.revision = event.sequence
        elif family == kind and verb in ("create", "delete", "undelete"):
            event.change = Change(verb, kind, id, event.sequence)
        return event

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        for id in _profiles_in(payload):
            resources.mention("profile", id)
        about = _about(type, payload)
        if not about:
            return
        kind, id = about
        source = in_space(resources.source, dig_text(payload, "apiSpaceId"))
        if type == f"{kind}.delete" or API_SPACE in source.api_url:
            resources.mention(kind, id)
        else:
            id_field = "messageId" if kind == "message" else "id"
            resources.get(kind, id, url_of(source, f"{kind}s", id), id_field=id_field)

    def api_headers(self, source: Source) -> dict[str, str]:
        scheme = "Basic" if "API_USER" in source.options else "Bearer"
        return {"Authorization": f"{scheme} {source.api_token}"}


def in_space(source: Source, space: str | None) -> Source:
    """Return the source with the API space, if one is given, filled into its URL."""
    if not space:
        return source
    return replace(source, api_url=source.api_url.replace(API_SPACE, path_segment(space)))


def filters_of(type: str) -> list[str]:
    """Return the filters that a subscription to this event may have."""
    match type.partition("."):
        case ("message", _, "sent" | "failed") | ("conversation", _, "create"):
            return []
        case ("message", _, _):
            return ["channel"]
        case ("conversation", _, _):
            return ["conversationId"]
        case ("conversationMessage", _, "sent"):
            return ["conversationId", "scope", "direction", "from"]
        case ("conversationMessage", _, _):
            return ["conversationId", "scope", "direction"]
        case ("chatMessage", _, "sent"):
            return ["direction", "teamId"]
        case ("chatMessage", _, _):
            return ["direction"]
    return []


def _about(type: str, event: Any) -> Ref | None:
    """Return the resource that an event is about. For a message in a conversation or a chat, that is the latter."""
    family = type.partition(".")[0]
    kind = family.removesuffix("Message")
    body = dig(event, "payload")
    id = None
    if type in STATUSES or family in ("profile", "conversation", "chat"):
        id = dig_text(body, "id")
    elif family in ("conversationMessage", "chatMessage"):
        # A `sent` event has the id under `context`, and a receipt has it at the top.
        id = dig_text(body, "context", f"{kind}Id") or dig_text(body, f"{kind}Id")
    return (kind, id) if id else None


def _profiles_in(value: Any, under: str = "") -> Iterator[str]:
    """Yield the ids of senders, recipients and participants, at any depth. `under` is the key that holds the value."""
    id = dig_text(value, "profileId")
    if not id and under in ("from", "to", "participants"):
        id = dig_text(value, "id")
    if id:
        yield id
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _profiles_in(member, key)
    elif isinstance(value, list):
        for member in value:
            yield from _profiles_in(member, under)


def _revision(event: Any) -> int | None:
    """Return an event's revision, if it is a whole number that the database can hold."""
    revision = dig(event, "revision")
    if type(revision) is int and 0 <= revision < 2**63:
        return revision
    return None


provider = Comapi()
bp = Blueprint("comapi", __name__)


@bp.route("/webhooks/comapi", methods=["POST", "HEAD"], strict_slashes=False)
@bp.route("/webhooks/comapi/<name>", methods=["POST", "HEAD"], strict_slashes=False)
def receive(name: str = "default") -> Response:
    """Take a webhook for the source of this name."""
    return inbox.receive(provider, find_source("comapi", name))
