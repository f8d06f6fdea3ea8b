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
Order      By revision, among a batch's events about one resource. A message's status that comes
           late is superseded once a higher revision has been handled; any other event still runs.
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
    name, title = "comapi", "Comapi"
    signature_header = "X-Comapi-Signature"
    hash = "sha1"
    batches = True
    max_age = 7 * 86400
    api_url = f"https://api.comapi.com/apispaces/{API_SPACE}"
    api_rate = 35
    api_probe = "/webhooks"
    wait_headers = ("X-RateLimit-Reset", "Retry-After")
    resource_types = dict.fromkeys(("message", "profile", "conversation", "chat"))
    dated_by, keyed_by = "each event's timestamp", "each event's eventId"

    def configure(self, env: Env, source: Source) -> Source:
        user, password = env.text("API_USER"), env.text("API_PASSWORD")
        if not (user or password):
            return source
        if not (user and password) or source.api_token:
            raise env.error("API_USER", f"and {env.prefix}API_PASSWORD go together, in place of API_TOKEN")
        if source.api_url == self.api_url:
            raise env.error("API_URL", "must name your Dotdigital region's host when API_USER is set")
        token = base64.b64encode(f"{user}:{password}".encode()).decode()
        return replace(source, api_token=token, options={"API_USER": user, "API_PASSWORD": password})

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        key, type = required(payload, "eventId"), required(payload, "name")
        event = Incoming(key, type, sent_at=dig(payload, "timestamp"))
        if about := _about(type, payload):
            (kind, event.subject), event.sequence = about, _revision(payload)
            if type in STATUSES:
                event.revision = event.sequence
            elif (verb := type.removeprefix(f"{kind}.")) in ("create", "delete", "undelete"):
                event.change = Change(verb, *about, event.sequence)
        return event

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        source = in_space(resources.source, dig_text(payload, "apiSpaceId"))
        for id in _profiles_in(payload):
            resources.mention("profile", id)
        if about := _about(type, payload):
            kind, id = about
            if type == f"{kind}.delete" or API_SPACE in source.api_url:
                resources.mention(kind, id)
            else:
                id_field = "messageId" if kind == "message" else "id"
                resources.get(kind, id, url_of(source, f"{kind}s", id), id_field=id_field)

    def api_headers(self, source: Source) -> dict[str, str]:
        scheme = "Basic" if "API_USER" in source.options else "Bearer"
        return {"Authorization": f"{scheme} {source.api_token}"}


def in_space(source: Source, space: str | None) -> Source:
    """The source with the API space filled into its URL."""
    return replace(source, api_url=source.api_url.replace(API_SPACE, path_segment(space))) if space else source


def filters_of(type: str) -> list[str]:
    """The filters that a subscription to this event may have."""
    family, _, verb = type.partition(".")
    names = {
        "message": [] if verb in ("sent", "failed") else ["channel"],
        "conversation": [] if verb == "create" else ["conversationId"],
        "conversationMessage": ["conversationId", "scope", "direction", *(["from"] if verb == "sent" else [])],
        "chatMessage": ["direction", *(["teamId"] if verb == "sent" else [])],
    }
    return names.get(family, [])


def _about(type: str, event: Any) -> Ref | None:
    family, body = type.partition(".")[0], dig(event, "payload")
    kind = family.removesuffix("Message")
    if type in STATUSES or family in ("profile", "conversation", "chat"):
        id = dig_text(body, "id")
    elif kind in ("conversation", "chat"):  # `sent` has the id under context, and receipts at the top
        id = dig_text(body, "context", f"{kind}Id") or dig_text(body, f"{kind}Id")
    else:
        return None
    return (kind, id) if id else None


def _profiles_in(value: Any, under: str = "") -> Iterator[str]:
    """Senders, recipients and participants, wherever an event of any type names them."""
    if id := dig_text(value, "profileId") or (under in ("from", "to", "participants") and dig_text(value, "id")):
        yield id
    if isinstance(value, dict):
        yield from (id for key, member in value.items() for id in _profiles_in(member, key))
    elif isinstance(value, list):
        yield from (id for member in value for id in _profiles_in(member, under))


def _revision(event: Any) -> int | None:
    revision = dig(event, "revision")
    return revision if type(revision) is int and 0 <= revision < 2**63 else None


provider = Comapi()
bp = Blueprint("comapi", __name__)


@bp.route("/webhooks/comapi", methods=["POST", "HEAD"], strict_slashes=False)
@bp.route("/webhooks/comapi/<name>", methods=["POST", "HEAD"], strict_slashes=False)
def receive(name: str = "default") -> Response:
    return inbox.receive(provider, find_source("comapi", name))
