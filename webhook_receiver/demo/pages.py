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
EXAMPLE_SECRET = "aMadeUpSecretForExamples"  # It is valid base64 too, for providers that decode their secrets.
# Each choice's label, the status that the stand-in then answers, and for how many calls.
FAULTS = {
    "once": ("Fail the next call", 500, 1),
    "always": ("Fail every call", 500, 10**9),
    "limit": ("Rate-limit the next call", 429, 1),
    "none": ("Work normally", 200, 0),
}


def init_app(app: Flask) -> None:
    """Add both pages to the dashboard."""
    dashboard.add_page(app, guide, "How it works", "guide.cards")
    dashboard.add_page(app, bp, "Send", "demo.form")


@guide.get("/how-it-works")
def cards() -> ResponseReturnValue:
    """Show a card for each source, on how its provider signs and what it sends."""
    return dashboard.page("guide.html", cards=list(map(_card, settings().sources.values())))


@bp.get("/demo")
def form() -> ResponseReturnValue:
    """Show the form, with a sample of the chosen type to edit and send."""
    source = _source()
    types = sandbox.types(source.provider)
    type = request.args.get("type", "")
    if type not in types:
        type = types[0]
    body = as_text(sender.sample(source, type))
    if "json" in provider_of(source).content_type:
        body = json.dumps(json.loads(body), indent=2)
    values = {"types": types, "type": type, "body": body, "shown": digest(body), "faults": FAULTS}
    return dashboard.page("demo.html", source=source, card=_card(source), **values)


@bp.post("/demo/send")
def send() -> ResponseReturnValue:
    """Send the form's event in the chosen way, and go to the event or the refusal that it became."""
    source = _source()
    how = request.form["how"]
    type = request.form["type"]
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
        when = "long ago" if flaw == "stale" else "now"
        flash(f"The time in the body was rewritten to {when} before signing.", "ok")
    _post(webhook, genuine=not flaw)
    if how == "duplicate":
        _post(webhook, genuine=True)
    return redirect(_page_of(webhook))


@bp.post("/demo/fault")
def fault() -> ResponseReturnValue:
    """Tell a stand-in to fail in the chosen way, or to work again."""
    source = _source()
    label, status, calls = FAULTS.get(request.form["fault"]) or abort(400)
    sender.make_api_fail(source, status, calls)
    flash(f"{provider_of(source).title}'s stand-in API will {label.lower()}.", "ok")
    return redirect(url_for(".form", provider=source.provider, type=request.form.get("type")))


def _post(webhook: sender.Webhook, genuine: bool) -> None:
    reply = sender.post(webhook, genuine=genuine)
    answer = f"The receiver answered {reply.status} {reply.body.decode(errors='replace').strip()}"
    flash(answer[:400], "ok" if reply.status < 300 else "warning")


def _page_of(webhook: sender.Webhook) -> str:
    """Return the URL of the first event that a webhook stored, or else that of the newest refusal."""
    source = webhook.source
    headers = {name.lower(): value for name, value in webhook.headers.items()}
    delivery = Delivery(source, webhook.body, headers, times.now(), webhook.url)
    for event, _bytes in inbox.judge(provider_of(source), delivery).events:
        stored = events.page(events.Filter(provider=source.provider, find=event.key), 1)
        if stored:
            return url_for("dashboard.events.show", id=stored[0].id)
    refused = refusals.recent(1)
    if refused:
        return url_for("dashboard.refusals.show", id=refused[0].id)
    return url_for(".form")


def _source() -> Source:
    return find_source(request.values.get("provider", next(iter(providers()))), "default") or abort(404)


def _body(source: Source, type: str, flaw: str | None) -> bytes:
    """Return the body to send. It has the chosen type, even if the form's text was loaded for another."""
    text = request.form["body"]
    loaded = request.form.get("loaded", type)
    untouched = digest(text.replace("\r\n", "\n")) == request.form.get("shown")
    can_restamp = sandbox.stand_in(source.provider) is not None
    if untouched and (loaded != type or not can_restamp):
        return sender.sample(source, type, flaw)
    return encode(text.replace(json.dumps(loaded), json.dumps(type)))


def _card(source: Source) -> dict[str, object]:
    """Describe a source from its provider's own attributes, so that a fork's provider gets a card too."""
    provider = provider_of(source)
    can_sign = sender.can_sign(provider, source)
    scheme = "A check of its own"
    example = None
    if not _overrides(provider, "verify"):
        scheme = f"HMAC-{provider.hash.upper()}, in {provider.encoding}"
        if can_sign:
            example = _worked_example(provider, source)
    signed = "the raw body"
    if _overrides(provider, "signed_parts"):
        signed = "the bytes that an event's page shows"
    return {
        "provider": provider,
        "source": source,
        "header": provider.header_names(source)[0],
        "scheme": provider.scheme or scheme,
        "signed": provider.signed or signed,
        "limit": source.max_age and times.span(source.max_age),
        "can_sign": can_sign,
        "example": example,
    }


def _overrides(provider: Provider, method: str) -> bool:
    return getattr(type(provider), method) is not getattr(Provider, method)


def _worked_example(provider: Provider, source: Source) -> dict[str, object] | None:
    """Sign a short body with a made-up secret, and return each step for the card to show."""
    with suppress(Exception):  # A fork's provider may be unable to sign so short a body.
        source = replace(source, secrets=(EXAMPLE_SECRET,))
        body = provider.unparse({"id": "1"})
        url = f"https://example.org{provider.path(source)}"
        at = datetime(2026, 1, 5, 9, 30, tzinfo=UTC)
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
