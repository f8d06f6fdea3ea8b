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
    """A signed request, ready to post."""

    source: Source
    url: str
    body: bytes
    headers: dict[str, str]
    restamped: bool  # whether the time in its body was rewritten


def can_sign(provider: Provider, source: Source) -> bool:
    """Return whether we can sign this source's events. With a public-key scheme, only the provider can."""
    try:
        return provider.sign_for("http://localhost/", source, b"", times.now(), "") is not None
    except NotImplementedError:
        return False
    except Exception:  # It has a way to sign, though not for an empty body.
        return True


def prepare(
    source: Source, type: str, body: bytes, flaw: str | None = None, restamp: bool = True, url: str | None = None
) -> Webhook:
    """Sign a body for a source. Raise ValueError if that cannot be done as asked.

    `flaw` is "stale", "forged" (by someone without the secret) or "tampered" (after signing).
    With `restamp`, the times in the body are set to the time of sending.
    """
    provider = provider_of(source)
    if not can_sign(provider, source):
        raise ValueError(f"Only {provider.title} has the key that signs its events, so none can be sent from here.")
    if flaw == "stale" and not source.max_age:
        raise ValueError(f"No event is stale for {source}: it sends no time, or its MAX_AGE is 0.")
    at = sent_at(source, flaw)
    restamped = False
    if restamp or flaw == "stale":
        with suppress(ValueError, Refusal):  # A body that cannot be parsed is sent as it is, to be refused.
            payload = provider.parse(body)
            restamped = sandbox.restamp(source.provider, payload, at)
            if restamped:
                body = provider.unparse(payload)
    url = url or receiver_url() + provider.path(source)
    signer = source
    if flaw == "forged":
        signer = replace(source, secrets=(secrets.token_hex(16),))
    headers = {"Content-Type": provider.content_type, **provider.sign_for(url, signer, body, at, type)}
    if flaw == "tampered":
        body = _tampered(body)
    return Webhook(source, url, body, headers, restamped)


def sample(source: Source, type: str | None = None, flaw: str | None = None, batch: int = 0) -> bytes:
    """Return the body of a new event. With `batch`, return an array of that many."""
    made = [sandbox.sample(source.provider, type, sent_at(source, flaw)) for _ in range(batch or 1)]
    return provider_of(source).unparse(made if batch else made[0])


def sent_at(source: Source, flaw: str | None) -> datetime:
    """Return the time to put on an event: now, or for a stale one a time well past the source's MAX_AGE."""
    if flaw == "stale":
        return times.now() - timedelta(seconds=source.max_age * 2 + 60)
    return times.now()


def post(webhook: Webhook, genuine: bool = True) -> http.Reply:
    """Post a webhook. In the demo, the stand-in is told of a genuine one, so that its API and logs agree with it."""
    headers = {name: encode(value) for name, value in webhook.headers.items()}
    if genuine:
        _tell_stand_in(webhook, None)
    reply = http.request("POST", webhook.url, headers, webhook.body)
    if genuine:
        _tell_stand_in(webhook, reply.status)
    return reply


def make_api_fail(source: Source, status: int, calls: int) -> None:
    """Have the demo's stand-in answer this status to its next so many calls."""
    _control(source, "fault", {"status": status, "times": calls})


def receiver_url() -> str:
    """Return the address of the receiver on this machine."""
    return local.url(settings().environ, settings().instance_path)


def _tampered(body: bytes) -> bytes:
    """Change the case of the first lower-case letter, or add a byte if there is none."""
    changed = re.sub(rb"[a-z]", lambda letter: letter[0].upper(), body, count=1)
    if changed == body:
        return body + b"!"
    return changed


def _tell_stand_in(webhook: Webhook, status: int | None) -> None:
    if not settings().demo:
        return
    with suppress(strict_json.Unreadable, http.NoReply):
        payload = strict_json.loads(webhook.body)
        events = payload if isinstance(payload, list) else [payload]
        for event in events:
            note = {"body": event, "headers": webhook.headers, "status": status}
            _control(webhook.source, f"events/{digest(json.dumps(event))}", note)


def _control(source: Source, path: str, body: object) -> None:
    url = f"{receiver_url()}/sandbox/control/{source.provider}/{path}"
    headers = {"Authorization": f"Bearer {settings().environ['SANDBOX_TOKEN']}", "Content-Type": "application/json"}
    http.request("PUT", url, headers, json.dumps(body).encode())
