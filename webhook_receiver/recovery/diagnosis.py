"""Why a delivery was refused, worked out from the kept request.

For the operator only. A finding names a setting or a mistake, never a secret or a signature.
"""

import functools
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

from webhook_receiver.config import Source
from webhook_receiver.context import once_per_app, settings
from webhook_receiver.lib import strict_json
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.lib.text import as_text, clip, encode
from webhook_receiver.provider import Provider, matches, provider_of, providers
from webhook_receiver.recovery.retry import as_delivered, if_over_https
from webhook_receiver.store import events, refusals
from webhook_receiver.store.verdict import evidence, safe_headers, secret_hint
from webhook_receiver.tables import Row
from webhook_receiver.values import Delivery, Refusal

ADVICE = {
    "stale": "If the event is recent, this server's clock or the sender's is off by that much. Otherwise it is "
    "a late resend or a replay: retry it ignoring its age, or raise {prefix}MAX_AGE.",
    "future": "This server's clock is behind by that much, or the sender's is ahead, or the body is an "
    "example with a made-up date. Correct the clock, then retry it ignoring its age.",
    "unreadable": "The signature is good, so this is what the sender meant to send.",
    "wrong_customer": "The signature is good. Correct {prefix}CUSTOMER and retry, or correct the sender's URL.",
    "error": "The signature is good, and the provider's module has a bug. Its traceback is in the log. "
    "Fix it, restart, and retry.",
    "too_large": "Have the sender send less at a time.",
    "unsupported_encoding": "Switch off compression in the sender, or in a proxy on the way.",
    "missing_signature": "Nothing in the request looks like a signature. The webhook may have been registered "
    "without a secret, a proxy may drop the header, or this is a stranger's request.",
    "bad_signature": "No secret known here signs this body in any usual way. Copy the signing secret to "
    "{prefix}SECRET again and retry. If it is right, this is a forgery or the body was altered on the way.",
}

FINDINGS = {
    "scheme": "The sender signed its https URL, and the request seemed to be plain http. Have the proxy that ends "
    "TLS send X-Forwarded-Proto: https. A retry brings this one in.",
    "hash": "It was signed with {used}, and {provider.title} uses {expected}.",
    "encoding": "The signature is in {used}, and should be in {provider.encoding}.",
    "prefix": "The signature has a prefix, such as sha256=, and should have none.",
    "padded secret": "The sender's copy of the secret ends in a space or a line break.",
    "other secret": "It was signed with the secret of another source, {source} ({source.prefix}SECRET). "
    "Point the sender at {path}, or swap the two secrets.",
    "token": "It was signed with the API token ({source.prefix}API_TOKEN) in place of the signing secret.",
    "newline": "A final newline was added to the body, or removed, after it was signed.",
    "line ends": "The body's line ends were changed after it was signed.",
    "layout": "The body was re-serialised after it was signed: the same JSON, spaced or escaped otherwise. "
    "Whatever forwards it must pass the bytes on untouched.",
}


@sealed()
def diagnose(rejection: Row) -> list[str]:
    source = settings().sources.get((rejection.provider, rejection.source))
    if not source:
        return ["This source is no longer set up."]
    advice = ADVICE.get(rejection.reason, "The provider's module refused it.").format(prefix=source.prefix)
    if rejection.reason not in ("missing_signature", "bad_signature"):
        return [advice]
    if not (delivery := as_delivered(rejection)):
        return ["The body was too large to keep, or was erased, so this cannot be diagnosed or retried."]
    if rejection.redacted:
        return ["Part of the batch was erased, so its signature can no longer be checked."]
    provider = provider_of(source)
    with suppress(Refusal):
        return [f"It verifies with {provider.verify(delivery)} as that is set now. Retry it to bring it in."]
    if if_over_https(delivery):
        return [FINDINGS["scheme"]]
    findings = list(_wrong_address(provider, delivery))
    if not _is_usual(provider):
        return findings or [advice]
    findings += _wrong_signing(provider, delivery)
    return findings or [*_wrong_form(provider, delivery), advice]


def what_was_checked(rejection: Row) -> dict[str, str]:
    """The URL as it arrived, and the bytes that the signature was tried against."""
    found = {"url": clip(settings().redact(rejection.url), 1000)} if rejection.url else {}
    if (delivery := as_delivered(rejection)) and not rejection.redacted:
        match evidence(provider_of(delivery.source), delivery).get("signed"):
            case [before, size, after]:
                found["checked bytes"] = f"{before}{f'<the raw body, {size:,} bytes>' if size else ''}{after}"
    return found


def refusing() -> dict[Source, str | None]:
    """Each source that has had only mismatched signatures lately, with any evidence that they are its sender's.

    Anyone can send a wrong signature. A stranger cannot change the secret, or sign with one that is known here.
    """
    found: dict[Source, str | None] = {}
    for source in settings().sources.values():
        last = events.latest(source)
        if not (ids := refusals.mismatches(source, last.received_at if last else None)):
            continue
        if not (event := last and events.get(last.id)):
            found[source] = "It has never accepted one"
        elif json.loads(event.origin).get("secret_hint") not in (None, secret_hint(source)):
            found[source] = "It has accepted none since its secret was changed"
        else:
            found[source] = (
                "They were signed with a secret that is known here" if any(map(_near_misses(), ids)) else None
            )
    return found


@once_per_app
def _near_misses() -> Callable[[int], bool]:
    @functools.lru_cache(100)  # the overview asks every two seconds
    @sealed()
    def is_near_miss(id: int) -> bool:
        if not (delivery := (rejection := refusals.get(id)) and as_delivered(rejection)):
            return False
        provider = provider_of(delivery.source)
        return bool(if_over_https(delivery) or (_is_usual(provider) and _wrong_signing(provider, delivery)))

    return is_near_miss


def safe_to_show(rejection: Row) -> tuple[dict[str, str], str]:
    """The request's headers and the start of its body. A signature, which may be valid somewhere, is left out."""
    delivery = as_delivered(rejection)
    safe = safe_headers(provider_of(delivery.source), delivery) if delivery else {}
    headers = {name: settings().redact(safe.get(name, "(not shown)")) for name in rejection.headers}
    body = (
        ("(erased)" if rejection.redacted else "(too large to keep)")
        if rejection.body is None
        else as_text(rejection.body)
    )
    return headers, clip(settings().redact(body), 20_000)


def _is_usual(provider: Provider) -> bool:
    """We cannot try the mistakes of a scheme of its own."""
    return type(provider).verify is Provider.verify


def _wrong_address(provider: Provider, delivery: Delivery) -> Iterator[str]:
    expected = provider.header_names(delivery.source)[0]
    if provider.signature_in(delivery):
        return
    theirs = {other.signature_header.lower(): (other, "its own URL") for other in providers().values()}
    for source in reversed(list(settings().sources.values())):
        other = provider_of(source)
        theirs[other.header_names(source)[0].lower()] = other, other.path(source)
    for name in (name for name in delivery.headers if delivery.header(name)):
        if name in theirs:
            other, url = theirs[name]
            yield f"Wrong URL: the request carries {other.title}'s header {name}. Point that webhook at {url}."
        elif re.search("signature|hmac", name):
            yield f"The request carries {name}, but this source reads its signature from {expected}."


def _wrong_signing(provider: Provider, delivery: Delivery) -> list[str]:
    """Try the usual mistakes in combination. Each dict maps a candidate to what its match would mean."""
    keys, hashes, encodings = _keys(provider, delivery), {provider.hash: ""}, {provider.encoding: ""}
    for hash in ("sha256", "sha1", "sha512", "sha384", "md5"):
        finding = FINDINGS["hash"].format(used=hash.upper(), provider=provider, expected=provider.hash.upper())
        hashes.setdefault(hash, finding)
    for encoding in ("hex", "base64"):
        encodings.setdefault(encoding, FINDINGS["encoding"].format(used=encoding, provider=provider))
    for body, about_body in _bodies(delivery.body).items():
        message, offered = provider.signed_parts(replace(delivery, body=body))
        bare = [re.sub(r"^(sha\d+|v\d)[=,]", "", signature) for signature in offered]
        for key, hash, encoding in product(keys, [provider.hash] if about_body else hashes, encodings):
            if matches(bare, key, message, hash, encoding):
                prefix = FINDINGS["prefix"] if bare != offered else ""
                return list(filter(None, (keys[key], about_body, hashes[hash], encodings[encoding], prefix)))
    return []


def _keys(provider: Provider, delivery: Delivery) -> dict[bytes, str]:
    own = delivery.source
    keys = {key: "" for secret in own.secrets for key in provider.keys(secret)}
    keys |= {(own.secrets[0] + ending).encode(): FINDINGS["padded secret"] for ending in ("\n", "\r\n", " ")}
    for source in (own, *settings().sources.values()):
        other = provider_of(source)
        for key in (key for secret in source.secrets for key in other.keys(secret)):
            keys.setdefault(key, FINDINGS["other secret"].format(source=source, path=other.path(source)))
        if source.api_token:
            keys.setdefault(source.api_token.encode(), FINDINGS["token"].format(source=source))
    return keys


def _bodies(body: bytes) -> dict[bytes, str]:
    bodies = {body: ""}
    for signed in (body.rstrip(b"\r\n"), body + b"\n", body + b"\r\n"):
        bodies.setdefault(signed, FINDINGS["newline"])
    for signed in (body.replace(b"\r\n", b"\n"), body.replace(b"\n", b"\r\n")):
        bodies.setdefault(signed, FINDINGS["line ends"])
    layouts: list[dict[str, Any]] = [{"separators": (",", ":")}, {}]
    if len(body) < 16384:  # indenting a deep body multiplies its size
        layouts += [{"indent": 2}, {"indent": 4}]
    with suppress(strict_json.Unreadable):
        payload = strict_json.loads(body)
        for layout, ascii_only, sort in product(layouts, (False, True), (False, True)):
            text = encode(json.dumps(payload, ensure_ascii=ascii_only, sort_keys=sort, **layout))
            for signed in (text, text.replace(b"/", b"\\/")):
                bodies.setdefault(signed, FINDINGS["layout"])
    return bodies


def _wrong_form(provider: Provider, delivery: Delivery) -> Iterator[str]:
    length = len(provider.signature(delivery.source, b""))
    offered = provider.signed_parts(delivery)[1]
    if provider.signature_in(delivery) and length not in map(len, offered):
        yield f"The header has no signature in {provider.title}'s form: {length} characters of {provider.encoding}."
