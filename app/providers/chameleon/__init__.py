"""Chameleon: product tours and surveys. https://developers.chameleon.io

Set up     Copy the Webhook Secret from Chameleon's dashboard to CHAMELEON_SECRET, and an
           Account Secret to CHAMELEON_API_TOKEN. Then: receiver chameleon subscribe <url>
Route      POST /webhooks/chameleon[/<source>]
Signature  X-Chameleon-Signature: HMAC-SHA256 of the body, in hex
Age        sent_at, 300 s
Duplicate  The body's id. The X-Chameleon-Id header is not signed, so it is not trusted.
Answers    200; 400 if unsigned, stale or unreadable. Chameleon waits 7 s, and retries
           anything else 9 times over 43 hours.
Fetches    The profile and its company, and any tour, survey, embed or alert group. A
           survey response cannot be fetched by id, so it is taken from the body.
Sends      `send`, below, puts profiles, companies and events into Chameleon.
"""

import json
from collections.abc import Iterator
from typing import Any, Literal

from flask import Blueprint, Response

from webhook_receiver import (
    Api,
    Delivery,
    Incoming,
    Json,
    Provider,
    Resources,
    Source,
    find_source,
    inbox,
    required,
    url_of,
)
from webhook_receiver.lib import logs
from webhook_receiver.lib.strict_json import dig, dig_text
from webhook_receiver.lib.text import encode

EXPERIENCES = ("tour", "survey", "embed", "alert_group")
MAX_VALUE_BYTES = 768


class Chameleon(Provider):
    """Chameleon's webhooks, most of which are about a profile and an experience, such as a tour."""

    name = "chameleon"
    title = "Chameleon"
    signature_header = "X-Chameleon-Signature"
    other_headers = ("X-Chameleon-Id",)
    unsigned_status = 400
    api_url = "https://api.chameleon.io"
    api_rate = 60
    api_probe = "/"
    wait_headers = ("X-Retry-After", "X-Ratelimit-Wait", "Retry-After")
    resource_types = {**dict.fromkeys(("profile", *EXPERIENCES, "response")), "company": "profile"}
    dated_by = "the body's sent_at"
    keyed_by = "the body's id"

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        return Incoming(
            key=required(payload, "id"),
            type=required(payload, "kind"),
            sent_at=dig(payload, "sent_at"),
            subject=dig_text(payload, "data", "profile", "id") or dig_text(payload, "data", "alert_group", "id"),
        )

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        def get(kind: str, id: str | None, *folder: str) -> Json | None:
            if not id:
                return None
            return resources.get(kind, id, url_of(resources.source, "v3", *folder, id), wrapper=kind, id_field="id")

        data = dig(payload, "data")
        profile_id = dig_text(data, "profile", "id")
        profile = get("profile", profile_id, "analyze", "profiles")
        get("company", dig_text(profile, "company_id"), "analyze", "companies")
        for kind in EXPERIENCES:
            get(kind, dig_text(data, kind, "id"), "edit", f"{kind}s")
        respondent = dig_text(data, "response", "profile_id")
        if respondent:
            resources.mention("profile", respondent)
        if response_id := dig_text(data, "response", "id"):
            owner_id = profile_id or respondent
            owner = ("profile", owner_id) if owner_id else None
            resources.keep("response", response_id, data["response"], owner)

    def api_headers(self, source: Source) -> dict[str, str]:
        return {"X-Account-Secret": source.api_token}


provider = Chameleon()
bp = Blueprint("chameleon", __name__)


@bp.route("/webhooks/chameleon", methods=["POST", "HEAD"], strict_slashes=False)
@bp.route("/webhooks/chameleon/<name>", methods=["POST", "HEAD"], strict_slashes=False)
def receive(name: str = "default") -> Response:
    """Take a webhook for the source of this name."""
    return inbox.receive(provider, find_source("chameleon", name))


def send(hook: Literal["profiles", "companies", "events"], data: Json, source: str = "default") -> Any:
    """Put data into Chameleon and return its reply.

        send("profiles", {"uid": "42", "plan": "gold"})
        send("events", {"uid": "42", "name": "Made a gift"})

    The secret goes in a header. Chameleon also takes it in the URL, where it would be logged.
    """
    account = find_source(provider.name, source)
    if not account or not account.can_call_api:
        raise LookupError(f"The Chameleon source {source!r} does not exist or has no API_TOKEN.")
    for name in _too_long(data):
        logs.warning("chameleon", property=name, problem=f"Chameleon keeps only {MAX_VALUE_BYTES} bytes of it")
    return Api(provider, account).json("POST", url_of(account, "v3", "observe", "hooks", hook), data)


def _too_long(value: Any, name: str = "") -> Iterator[str]:
    """Yield the dotted name of each value, at any depth, that Chameleon would cut short."""
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _too_long(member, f"{name}.{key}" if name else str(key))
        return
    text = value if isinstance(value, str) else json.dumps(value)
    if len(encode(text)) > MAX_VALUE_BYTES:
        yield name
