"""Why a delivery was refused, worked out from the kept request.

For the operator only. A finding names a setting or a mistake, never a secret or a signature.
"""

import json
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

from webhook_receiver.config import Source
from webhook_receiver.context import once_per_app, settings
from webhook_receiver.lib import strict_json
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.lib.streams import MIB
from webhook_receiver.lib.text import as_text, clip, encode
from webhook_receiver.provider import Provider, matches, provider_of, providers
from webhook_receiver.recovery.retry import as_delivered, if_over_https
from webhook_receiver.store import refusals
from webhook_receiver.store.verdict import evidence, safe_headers, secret_hint
from webhook_receiver.tables import Row
from webhook_receiver.values import Delivery, Refusal

FEW_KEYS = 30  # If other sources have more keys than this, each is tried only as it is, with no second mistake.
MAX_HASHED = 256 * MIB  # The body's size, times the number of other sources' keys that are tried, stays below this.
LATEST_MISMATCHES = 3  # of each source, which `refusing` looks at
SECONDS_TO_TRY = 0.5  # After this long, `refusing` leaves the refusals that it has not tried to its next call.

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
    "too many keys": "Only {tried:,} of the other sources' {total:,} keys were tried, because the body is large.",
}


class _Key(NamedTuple):
    """A key that the sender may have used. If it was the wrong one, `mistake` names a finding about `source`."""

    key: bytes
    source: Source
    mistake: str = ""


class _Signing(NamedTuple):
    """One way in which the sender may have signed, with a finding for each thing that is wrong with it."""

    message: bytes
    offered: list[str]
    hash: str
    encoding: str
    findings: list[str]


@sealed()
def diagnose(refusal: Row) -> list[str]:
    """Return the likely causes of a refusal, and what to do about them."""
    source = settings().sources.get((refusal.provider, refusal.source))
    if not source:
        return ["This source is no longer set up."]
    advice = ADVICE.get(refusal.reason, "The provider's module refused it.").format(prefix=source.prefix)
    if refusal.reason not in ("missing_signature", "bad_signature"):
        return [advice]
    delivery = as_delivered(refusal)
    if not delivery:
        return ["The body was too large to keep, or was erased, so this cannot be diagnosed or retried."]
    if refusal.redacted:
        return ["Part of the batch was erased, so its signature can no longer be checked."]
    provider = provider_of(source)
    with suppress(Refusal):
        setting = provider.verify(delivery)
        return [f"It verifies with {setting} as that is set now. Retry it to bring it in."]
    if if_over_https(delivery):
        return [FINDINGS["scheme"]]
    if not provider.signature_in(delivery):
        return list(_wrong_address(provider, delivery)) or [advice]
    if not _uses_hmac(provider):
        return [advice]
    if findings := _wrong_signing(provider, delivery):
        return findings
    return [*_wrong_form(provider, delivery), advice, *_keys_left_out(delivery)]


def what_was_checked(refusal: Row) -> dict[str, str]:
    """Return the URL as it arrived, and an outline of the bytes that the signature was tried against."""
    found = {}
    if refusal.url:
        found["url"] = clip(settings().redact(refusal.url), 1000)
    delivery = as_delivered(refusal)
    if delivery and not refusal.redacted:
        match evidence(provider_of(delivery.source), delivery).get("signed"):
            case [before, size, after]:
                body = f"<the raw body, {size:,} bytes>" if size else ""
                found["checked bytes"] = f"{before}{body}{after}"
    return found


def safe_to_show(refusal: Row) -> tuple[dict[str, str], str]:
    """Return the request's headers and the start of its body. A signature is left out, as it may be valid somewhere."""
    safe = {}
    if delivery := as_delivered(refusal):
        safe = safe_headers(provider_of(delivery.source), delivery)
    headers = {name: settings().redact(safe.get(name, "(not shown)")) for name in refusal.headers}
    if refusal.body is not None:
        body = clip(settings().redact(as_text(refusal.body)), 20_000)
    elif refusal.redacted:
        body = "(erased)"
    else:
        body = "(too large to keep)"
    return headers, body


def refusing() -> dict[Source, str | None]:
    """Return each source whose latest deliveries had wrong signatures, with any evidence that its sender sent them.

    Anyone can send a wrong signature. A stranger cannot change the secret, or sign with one that is known here.
    """
    sources = settings().sources
    latest: dict[Source, list[Row]] = {}
    for mismatch in refusals.mismatches():
        if source := sources.get((mismatch.provider, mismatch.source)):
            latest.setdefault(source, []).append(mismatch)

    found: dict[Source, str | None] = {}
    to_try: dict[int, Source] = {}
    for source, mismatches in latest.items():
        found[source] = _evidence_in_last_event(source, mismatches[0].origin)
        if not found[source]:
            to_try |= {mismatch.id: source for mismatch in mismatches[:LATEST_MISMATCHES]}
    for id in _near_misses(set(to_try)):
        found[to_try[id]] = "They were signed with a secret that is known here"
    return found


def _evidence_in_last_event(source: Source, origin: str | None) -> str | None:
    if origin is None:
        return "It has never accepted one"
    hint = json.loads(origin).get("secret_hint")
    if hint and hint != secret_hint(source):
        return "It has accepted none since its secret was changed"
    return None


@once_per_app
def _tried() -> dict[int, bool]:
    """Whether each refusal that has been tried was a near miss. The overview asks again every two seconds."""
    return {}


def _near_misses(ids: set[int]) -> list[int]:
    """Return those of the refusals that are known to have been signed, though wrongly, with a secret that is here."""
    tried = _tried()
    for id in set(tried) - ids:
        tried.pop(id, None)  # Another thread may have dropped it already.
    if untried := ids - set(tried):
        deadline = time.monotonic() + SECONDS_TO_TRY
        for refusal in refusals.get_all(untried):
            tried[refusal.id] = _is_near_miss(refusal)
            if time.monotonic() >= deadline:
                break
    return [id for id in ids if tried.get(id)]


@sealed()
def _is_near_miss(refusal: Row) -> bool:
    delivery = as_delivered(refusal)
    if not delivery:
        return False
    if if_over_https(delivery):
        return True
    provider = provider_of(delivery.source)
    return _uses_hmac(provider) and bool(_wrong_signing(provider, delivery))


def _uses_hmac(provider: Provider) -> bool:
    """Whether the provider keeps the usual `verify`. The mistakes of any other scheme cannot be tried here."""
    return type(provider).verify is Provider.verify


def _wrong_address(provider: Provider, delivery: Delivery) -> Iterator[str]:
    """For a request with no signature, yield a finding for each header that shows it was meant for somewhere else."""
    expected = provider.header_names(delivery.source)[0]
    sent = [name for name in delivery.headers if delivery.header(name)]
    readers = _signature_readers()
    for name in sent:
        if name in readers:
            title, url = readers[name]
            yield f"Wrong URL: the request carries {title}'s header {name}. Point that webhook at {url}."
        elif re.search("signature|hmac", name):
            yield f"The request carries {name}, but this source reads its signature from {expected}."


def _signature_readers() -> dict[str, tuple[str, str]]:
    """For each signature header, return its provider's title and the URL of the first source that reads it."""
    readers: dict[str, tuple[str, str]] = {}
    for source in settings().sources.values():
        provider = provider_of(source)
        readers.setdefault(provider.header_names(source)[0].lower(), (provider.title, provider.path(source)))
    for provider in providers().values():
        readers.setdefault(provider.signature_header.lower(), (provider.title, "its own URL"))
    return readers


def _wrong_signing(provider: Provider, delivery: Delivery) -> list[str]:
    """Try the usual mistakes in combination, and return the findings of the first that gives the signature."""
    own = _own_keys(provider, delivery.source)
    others = _other_keys(delivery.source)
    affordable = others[: _keys_affordable(delivery)]
    keys = own + affordable
    for signing in _signings(provider, delivery):
        for key in keys:
            if matches(signing.offered, key.key, signing.message, signing.hash, signing.encoding):
                return [*_about_key(key), *signing.findings]
        if len(others) > FEW_KEYS:
            keys = own  # The first signing was the right one, and the other sources' keys are tried with that alone.
    return []


def _own_keys(provider: Provider, source: Source) -> list[_Key]:
    """Return the source's right keys, and then the wrong ones that could be made from its own settings."""
    keys = [_Key(key, source) for secret in source.secrets for key in provider.keys(secret)]
    for ending in ("\n", "\r\n", " "):
        keys.append(_Key((source.secrets[0] + ending).encode(), source, "padded secret"))
    if source.api_token:
        keys.append(_Key(source.api_token.encode(), source, "token"))
    return keys


def _other_keys(own: Source) -> list[_Key]:
    """Return the keys and API tokens of every other source. The same provider's come first, as the likeliest."""
    others = [source for source in settings().sources.values() if source != own]
    others.sort(key=lambda source: source.provider != own.provider)
    keys = []
    for source in others:
        for secret in source.secrets:
            keys += [_Key(key, source, "other secret") for key in provider_of(source).keys(secret)]
        if source.api_token:
            keys.append(_Key(source.api_token.encode(), source, "token"))
    return keys


def _keys_affordable(delivery: Delivery) -> int:
    return MAX_HASHED // max(len(delivery.body), 1)


def _keys_left_out(delivery: Delivery) -> Iterator[str]:
    tried = _keys_affordable(delivery)
    total = len(_other_keys(delivery.source))
    if tried < total:
        yield FINDINGS["too many keys"].format(tried=tried, total=total)


def _about_key(key: _Key) -> Iterator[str]:
    if key.mistake:
        yield FINDINGS[key.mistake].format(source=key.source, path=provider_of(key.source).path(key.source))


def _signings(provider: Provider, delivery: Delivery) -> Iterator[_Signing]:
    """Yield each way in which the sender may have signed, beginning with the right one."""
    all_hashes = list(dict.fromkeys((provider.hash, "sha256", "sha1", "sha512", "sha384", "md5")))
    encodings = list(dict.fromkeys((provider.encoding, "hex", "base64")))
    for body, about_body in _bodies(delivery.body).items():
        message, offered = provider.signed_parts(replace(delivery, body=body))
        bare = [re.sub(r"^(sha\d+|v\d)[=,]", "", signature) for signature in offered]
        hashes = [provider.hash] if about_body else all_hashes  # An altered body with a wrong hash is too unlikely.
        for hash, encoding in product(hashes, encodings):
            findings = []
            if about_body:
                findings.append(about_body)
            if hash != provider.hash:
                expected = provider.hash.upper()
                findings.append(FINDINGS["hash"].format(used=hash.upper(), provider=provider, expected=expected))
            if encoding != provider.encoding:
                findings.append(FINDINGS["encoding"].format(used=encoding, provider=provider))
            if bare != offered:
                findings.append(FINDINGS["prefix"])
            yield _Signing(message, bare, hash, encoding, findings)


def _bodies(body: bytes) -> dict[bytes, str]:
    """Return what the body may have been when it was signed, each with its finding. The body as it came is first."""
    bodies = {body: ""}
    for signed in (body.rstrip(b"\r\n"), body + b"\n", body + b"\r\n"):
        bodies.setdefault(signed, FINDINGS["newline"])
    for signed in (body.replace(b"\r\n", b"\n"), body.replace(b"\n", b"\r\n")):
        bodies.setdefault(signed, FINDINGS["line ends"])
    for signed in _other_layouts(body):
        bodies.setdefault(signed, FINDINGS["layout"])
    return bodies


def _other_layouts(body: bytes) -> Iterator[bytes]:
    """Yield a JSON body as the usual serialisers would write it."""
    try:
        payload = strict_json.loads(body)
    except strict_json.Unreadable:
        return
    layouts: list[dict[str, Any]] = [{"separators": (",", ":")}, {}]
    if len(body) < 16384:  # Indenting a deep body multiplies its size, so only a small one is indented.
        layouts += [{"indent": 2}, {"indent": 4}]
    for layout, ascii_only, sort in product(layouts, (False, True), (False, True)):
        text = encode(json.dumps(payload, ensure_ascii=ascii_only, sort_keys=sort, **layout))
        yield text
        yield text.replace(b"/", b"\\/")


def _wrong_form(provider: Provider, delivery: Delivery) -> Iterator[str]:
    """Yield a finding if nothing in the header has the length of one of the provider's signatures."""
    length = len(provider.signature(delivery.source, b""))
    _, offered = provider.signed_parts(delivery)
    if all(len(signature) != length for signature in offered):
        yield f"The header has no signature in {provider.title}'s form: {length} characters of {provider.encoding}."
