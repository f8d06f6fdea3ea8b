"""Signs and posts a webhook as its provider would, or with one thing wrong."""

import json
import re
import secrets
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from webhook_receiver import sandbox
from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib import http, local, strict_json, times
from webhook_receiver.lib.text import digest, encode
from webhook_receiver.provider import Provider, provider_of
from webhook_receiver.values import Refusal


@dataclass(frozen=True)
class Webhook:
    source: Source
    url: str
    body: bytes
    headers: dict[str, str]
    restamped: bool  # whether the time in its body was rewritten


def can_sign(provider: Provider, source: Source) -> bool:
    try:
        return provider.sign_for("http://localhost/", source, b"", times.now(), "") is not None
    except NotImplementedError:
        return False
    except Exception:  # it signs, though not an empty body
        return True


def prepare(
    source: Source, type: str, body: bytes, flaw: str | None = None, restamp: bool = True, url: str | None = None
) -> Webhook:
    """`flaw` is "stale", "forged" (by someone without the secret) or "tampered" (after signing)."""
    provider, at, restamped = provider_of(source), sent_at(source, flaw), False
    if not can_sign(provider, source):
        raise ValueError(f"Only {provider.title} has the key that signs its events, so none can be sent from here.")
    if flaw == "stale" and not source.max_age:
        raise ValueError(f"No event is stale for {source}: it sends no time, or its MAX_AGE is 0.")
    if restamp or flaw == "stale":
        with suppress(ValueError, Refusal):  # sent as it is, for the receiver to refuse
            if restamped := sandbox.restamp(source.provider, payload := provider.parse(body), at):
                body = provider.unparse(payload)
    url = url or receiver_url() + provider.path(source)
    signer = replace(source, secrets=(secrets.token_hex(16),)) if flaw == "forged" else source
    headers = {"Content-Type": provider.content_type, **provider.sign_for(url, signer, body, at, type)}
    if flaw == "tampered":
        body = re.sub(rb"[a-z]|\Z", lambda letter: letter[0].upper() or b"!", body, count=1)
    return Webhook(source, url, body, headers, restamped)


def sample(source: Source, type: str | None = None, flaw: str | None = None, batch: int = 0) -> bytes:
    """The body of a new event, or of a batch of so many."""
    made = [sandbox.sample(source.provider, type, sent_at(source, flaw)) for _ in range(batch or 1)]
    return provider_of(source).unparse(made if batch else made[0])


def sent_at(source: Source, flaw: str | None) -> datetime:
    return times.now() - timedelta(seconds=source.max_age * 2 + 60 if flaw == "stale" else 0)


def post(webhook: Webhook, genuine: bool = True) -> http.Reply:
    """In the demo, the sandbox hears of a genuine event too, so that its API and logs agree with it."""
    headers = {name: encode(value) for name, value in webhook.headers.items()}
    if genuine:
        _tell_sandbox(webhook, None)
    reply = http.request("POST", webhook.url, headers, webhook.body)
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
                    f"events/{digest(json.dumps(event))}",
                    {"body": event, "headers": webhook.headers, "status": status},
                )


def _control(source: Source, path: str, body: object) -> None:
    headers = {"Authorization": f"Bearer {settings().environ['SANDBOX_TOKEN']}", "Content-Type": "application/json"}
    http.request(
        "PUT", f"{receiver_url()}/sandbox/control/{source.provider}/{path}", headers, json.dumps(body).encode()
    )
