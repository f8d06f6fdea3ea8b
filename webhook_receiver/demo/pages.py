"""The demo's pages in the dashboard: how each provider works, and a form to send from."""

import json
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from flask import Blueprint, Flask, abort, flash, redirect, request, url_for
from flask.typing import ResponseReturnValue

from webhook_receiver import dashboard, inbox, sandbox
from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.lib.text import as_text, digest, encode
from webhook_receiver.provider import Provider, provider_of, providers
from webhook_receiver.sandbox import sender
from webhook_receiver.sources import find_source
from webhook_receiver.store import events, refusals
from webhook_receiver.values import Delivery

bp = Blueprint("demo", __name__, template_folder="templates")
guide = Blueprint("guide", __name__, template_folder="templates")
EXAMPLE_SECRET = "aMadeUpSecretForExamples"  # it is base64 too
FAULTS = {
    "once": ("Fail the next call", 500, 1),
    "always": ("Fail every call", 500, 10**9),
    "limit": ("Rate-limit the next call", 429, 1),
    "none": ("Work normally", 200, 0),
}


def init_app(app: Flask) -> None:
    dashboard.add_page(app, guide, "How it works", "guide.cards")
    dashboard.add_page(app, bp, "Send", "demo.form")


@guide.get("/how-it-works")
def cards() -> ResponseReturnValue:
    return dashboard.page("guide.html", cards=list(map(_card, settings().sources.values())))


@bp.get("/demo")
def form() -> ResponseReturnValue:
    source = _source()
    types = sandbox.types(source.provider)
    type = request.args["type"] if request.args.get("type") in types else types[0]
    body = as_text(sender.sample(source, type))
    if "json" in provider_of(source).content_type:
        body = json.dumps(json.loads(body), indent=2)
    values = {"types": types, "type": type, "body": body, "shown": digest(body), "faults": FAULTS}
    return dashboard.page("demo.html", source=source, card=_card(source), **values)


@bp.post("/demo/send")
def send() -> ResponseReturnValue:
    source, how, type = _source(), request.form["how"], request.form["type"]
    if type not in sandbox.types(source.provider):
        abort(400, "That is not one of this provider's event types.")
    if how == "load":
        return redirect(url_for(".form", provider=source.provider, type=type))
    flaw = how if how in ("stale", "forged") else None
    try:
        webhook = sender.prepare(source, type, _body(source, type, flaw), flaw)
    except ValueError as error:
        flash(str(error), "warning")
        return redirect(url_for(".form", provider=source.provider, type=type))
    if webhook.restamped:
        flash(f"The time in the body was rewritten to {'long ago' if flaw == 'stale' else 'now'} before signing.", "ok")
    for _ in range(2 if how == "duplicate" else 1):
        reply = sender.post(webhook, genuine=not flaw)
        answer = f"The receiver answered {reply.status} {reply.body.decode(errors='replace').strip()}"
        flash(answer[:400], "ok" if reply.status < 300 else "warning")
    headers = {name.lower(): value for name, value in webhook.headers.items()}
    delivery = Delivery(source, webhook.body, headers, times.now(), webhook.url)
    for event, _bytes in inbox.judge(provider_of(source), delivery).events:
        for row in events.page(events.Filter(provider=source.provider, find=event.key), 1):
            return redirect(url_for("dashboard.events.show", id=row.id))
    refused = refusals.recent(1)
    return redirect(url_for("dashboard.refusals.show", id=refused[0].id) if refused else url_for(".form"))


@bp.post("/demo/fault")
def fault() -> ResponseReturnValue:
    source = _source()
    label, status, calls = FAULTS.get(request.form["fault"]) or abort(400)
    sender.make_api_fail(source, status, calls)
    flash(f"{provider_of(source).title}'s sandbox API will {label.lower()}.", "ok")
    return redirect(url_for(".form", provider=source.provider, type=request.form.get("type")))


def _source() -> Source:
    return find_source(request.values.get("provider", next(iter(providers()))), "default") or abort(404)


def _body(source: Source, type: str, flaw: str | None) -> bytes:
    """The chosen type counts even if the body on show was loaded for another."""
    text, loaded = request.form["body"], request.form.get("loaded", type)
    untouched = digest(text.replace("\r\n", "\n")) == request.form.get("shown")
    if untouched and (loaded != type or not sandbox.stand_in(source.provider)):  # the latter cannot be restamped
        return sender.sample(source, type, flaw)
    return encode(text.replace(json.dumps(loaded), json.dumps(type)))


def _card(source: Source) -> dict[str, object]:
    """Made from the provider's own attributes, so that a fork's provider gets one too."""
    provider = provider_of(source)
    own_check, own_parts = (getattr(type(provider), n) is not getattr(Provider, n) for n in ("verify", "signed_parts"))
    usual = "A check of its own" if own_check else f"HMAC-{provider.hash.upper()}, in {provider.encoding}"
    return {
        "provider": provider,
        "source": source,
        "header": provider.header_names(source)[0],
        "scheme": provider.scheme or usual,
        "signed": provider.signed or ("the bytes that an event's page shows" if own_parts else "the raw body"),
        "limit": source.max_age and times.span(source.max_age),
        "can_sign": (can_sign := sender.can_sign(provider, source)),
        "example": _worked_example(provider, source) if can_sign and not own_check else None,
    }


def _worked_example(provider: Provider, source: Source) -> dict[str, object] | None:
    """Signed with a made-up secret, which can be shown."""
    with suppress(Exception):  # a fork's provider may be unable to sign so short a body
        source, body = replace(source, secrets=(EXAMPLE_SECRET,)), provider.unparse({"id": "1"})
        url, at = f"https://example.org{provider.path(source)}", datetime(2026, 1, 5, 9, 30, tzinfo=UTC)
        headers = provider.sign_for(url, source, body, at, sandbox.types(provider.name)[0])
        lowered = {name.lower(): value for name, value in headers.items()}
        message, _ = provider.signed_parts(Delivery(source, body, lowered, at, url))
        return {
            "secret": EXAMPLE_SECRET,
            "decoded": provider.keys(EXAMPLE_SECRET)[0] != EXAMPLE_SECRET.encode(),
            "body": as_text(body),
            "message": as_text(message),
            "digest": provider.signature(source, message),
            "header": lowered[provider.header_names(source)[0].lower()],
        }
    return None
