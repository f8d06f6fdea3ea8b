"""`receiver --demo`: a source for each provider, with the sandbox as its API, and a page to send from."""

import json
from collections.abc import Mapping

from flask import Blueprint, Flask, abort, flash, redirect, request, url_for
from flask.typing import ResponseReturnValue
from werkzeug.middleware.dispatcher import DispatcherMiddleware

from app import dashboard, inbox, local, sandbox
from app.config import Source, instance_path, settings
from app.lib import times
from app.lib.text import encode
from app.providers import PROVIDERS
from app.providers.base import Delivery
from app.sandbox import sender
from app.store import events, rejections

bp = Blueprint("demo", __name__, template_folder="templates")
FAULTS = {
    "once": ("Fail the next call", 500, 1),
    "always": ("Fail every call", 500, 10**9),
    "limit": ("Rate-limit the next call", 429, 1),
    "none": ("Work normally", 200, 0),
}


def environment(real: Mapping[str, str]) -> dict[str, str]:
    """The real environment, less anything that points at a real provider or real data."""
    instance, prefixes = instance_path(real) / "demo", tuple(f"{name.upper()}_" for name in PROVIDERS)
    environ = {name: value for name, value in real.items() if not name.startswith(prefixes)}
    environ |= {"INSTANCE_PATH": str(instance), "DATABASE_URL": "", "REDIS_URL": ""}
    environ.setdefault("RETRY_SCHEDULE", "2,3,5")  # short enough to watch an event fail
    environ |= local.kept_secrets(instance / "sandbox.env", ["SANDBOX_TOKEN", *(f"{p}SECRET" for p in prefixes)])
    for name, prefix in zip(PROVIDERS, prefixes, strict=True):
        own = sandbox.source_settings(name, f"{local.url(real, instance)}/sandbox", environ["SANDBOX_TOKEN"])
        own["API_RATE"] = "1200"  # so that a large test batch does not take a quarter of an hour
        environ |= {prefix + setting: value for setting, value in own.items()}
    return environ


def init_app(app: Flask) -> None:
    config = app.config["SETTINGS"]
    apis = sandbox.create_sandbox(config.environ["SANDBOX_TOKEN"])
    apis.extensions["sandbox"].secrets = {source.provider: source.secrets[0] for source in config.sources.values()}
    app.wsgi_app = DispatcherMiddleware(app.wsgi_app, {"/sandbox": apis})  # type: ignore[method-assign]
    dashboard.add_page(app, bp, "Send", "demo.form")


@bp.get("/demo")
def form() -> ResponseReturnValue:
    source = _source()
    types = sandbox.types(source.provider)
    type = request.args["type"] if request.args.get("type") in types else types[0]
    body = json.dumps(sandbox.sample(source.provider, type), indent=2)
    return dashboard.page("demo.html", source=source, types=types, type=type, body=body, faults=FAULTS)


@bp.post("/demo/send")
def send() -> ResponseReturnValue:
    source, how, type = _source(), request.form["how"], request.form["type"]
    if type not in sandbox.types(source.provider):
        abort(400, "That is not one of this provider's event types.")
    flaw = how if how in ("stale", "forged") else None
    try:
        webhook = sender.prepare(source, type, encode(request.form["body"]), flaw)
    except ValueError as error:
        flash(str(error), "warning")
        return redirect(url_for(".form", provider=source.provider, type=type))
    for _ in range(2 if how == "duplicate" else 1):
        reply = sender.post(webhook, genuine=not flaw)
        flash(
            f"The receiver answered {reply.status} {reply.body.decode().strip()}",
            "ok" if reply.status == 200 else "warning",
        )
    headers = {name.lower(): value for name, value in webhook.headers.items()}
    for event, _body in inbox.judge(Delivery(source, webhook.body, headers, times.now())).events:
        for row in events.page(events.Filter(provider=source.provider, find=event.key), 1):
            return redirect(url_for("dashboard.events.show", id=row.id))
    refused = rejections.recent(1)
    return redirect(url_for("dashboard.refusals.show", id=refused[0].id) if refused else url_for(".form"))


@bp.post("/demo/fault")
def fault() -> ResponseReturnValue:
    source = _source()
    label, status, calls = FAULTS.get(request.form["fault"]) or abort(400)
    sender.make_api_fail(source, status, calls)
    flash(f"{PROVIDERS[source.provider].title}'s sandbox API will {label.lower()}.", "ok")
    return redirect(url_for(".form", provider=source.provider, type=request.form.get("type")))


def _source() -> Source:
    return settings().sources.get((request.values.get("provider", next(iter(PROVIDERS))), "default")) or abort(404)
