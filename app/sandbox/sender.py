"""Signs and posts a webhook as its provider would, or with one thing wrong."""

import json
import re
import secrets
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from app import local, sandbox
from app.config import Source, settings
from app.lib import http, strict_json, times
from app.lib.text import digest, encode
from app.providers import PROVIDERS


@dataclass(frozen=True)
class Webhook:
    source: Source
    body: bytes
    headers: dict[str, str]

    @property
    def local_url(self) -> str:
        return receiver_url() + PROVIDERS[self.source.provider].path(self.source)


def prepare(source: Source, type: str, body: bytes, flaw: str | None = None, restamp: bool = True) -> Webhook:
    """`flaw` is "stale", "forged" (by someone without the secret) or "tampered" (after signing)."""
    if flaw == "stale" and not source.max_age:
        raise ValueError(f"No event is stale for {source}: it sends no time, or its MAX_AGE is 0.")
    at = sent_at(source, flaw)
    if restamp or flaw == "stale":
        with suppress(strict_json.Unreadable):  # sent as it is, for the receiver to refuse
            if sandbox.restamp(source.provider, payload := strict_json.loads(body), at):
                body = as_body(payload)
    signer = replace(source, secrets=(secrets.token_hex(16),)) if flaw == "forged" else source
    headers = {"Content-Type": "application/json", **PROVIDERS[source.provider].sign(signer, body, at, type)}
    if flaw == "tampered":
        body = re.sub(rb"[a-z]|\Z", lambda letter: letter[0].upper() or b"!", body, count=1)
    return Webhook(source, body, headers)


def sent_at(source: Source, flaw: str | None) -> datetime:
    return times.now() - timedelta(seconds=source.max_age * 2 + 60 if flaw == "stale" else 0)


def as_body(payload: object) -> bytes:
    return json.dumps(payload, separators=(",", ":")).encode()


def post(webhook: Webhook, url: str | None = None, genuine: bool = True) -> http.Reply:
    """In the demo, the sandbox hears of a genuine event too, so that its API and logs agree with it."""
    headers = {name: encode(value) for name, value in webhook.headers.items()}
    if genuine:
        _tell_sandbox(webhook, None)
    reply = http.request("POST", url or webhook.local_url, headers, webhook.body)
    if genuine:
        _tell_sandbox(webhook, reply.status)
    return reply


def make_api_fail(source: Source, status: int, calls: int) -> None:
    _control(source, "fault", {"status": status, "times": calls})


def receiver_url() -> str:
    return local.url(settings().environ, settings().instance_path)


def _tell_sandbox(webhook: Webhook, status: int | None) -> None:
    if settings().demo:
        with suppress(strict_json.Unreadable, http.NoReply):
            payload = strict_json.loads(webhook.body)
            for event in payload if isinstance(payload, list) else [payload]:
                _control(
                    webhook.source,
                    f"events/{digest(as_body(event))}",
                    {"body": event, "headers": webhook.headers, "status": status},
                )


def _control(source: Source, path: str, body: object) -> None:
    headers = {"Authorization": f"Bearer {settings().environ['SANDBOX_TOKEN']}", "Content-Type": "application/json"}
    http.request("PUT", f"{receiver_url()}/sandbox/control/{source.provider}/{path}", headers, as_body(body))
