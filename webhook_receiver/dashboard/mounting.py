"""Puts the pages on an app. Without ADMIN_PASSWORD and SECRET_KEY, none of their routes exists."""

import io
from typing import Any
from urllib.parse import urlencode

from flask import Blueprint, Flask, Response, request
from flask.typing import ResponseReturnValue

from webhook_receiver import registry
from webhook_receiver.config import Settings
from webhook_receiver.context import KEY
from webhook_receiver.dashboard import auth, events, metrics, overview, refusals, rendering

bp = Blueprint("dashboard", __name__, template_folder="templates", static_folder="static")
for part in (auth, overview, events, refusals):
    bp.register_blueprint(part.bp)


def mount(app: Flask, prefix: str, config: Settings) -> list[Blueprint]:
    """Serve the dashboard under `prefix`. Return the blueprints that the host's own checks must leave alone."""
    prefix = prefix.rstrip("/")
    if not prefix.startswith("/"):
        raise ValueError('`dashboard` takes a URL prefix, such as "/receiver".')
    app.extensions[KEY].dashboard = prefix
    if not (config.admin_password and config.secret_key):
        return []
    if config.standalone:
        _add_pages(app, prefix, config, metrics_prefix="")
        return []
    return [_mount_in_host(app, prefix, config)]


def add_page(app: Flask, blueprint: Blueprint, title: str, endpoint: str) -> None:
    """Serve a blueprint under a standalone app's dashboard, behind its sign-in and CSRF check, with a menu link."""
    if rendering.MENU in app.extensions:
        app.extensions[rendering.MENU][title] = endpoint
        _register_guarded(app, blueprint, app.extensions[KEY].dashboard)


def _mount_in_host(host: Flask, prefix: str, config: Settings) -> Blueprint:
    """Serve the pages from a small app of their own, behind one view of the host's.

    The dashboard's cookie, template filters and error pages then never meet the host's.
    """
    pages = Flask(__name__, static_folder=None)
    for key in (KEY, registry.KEY):
        pages.extensions[key] = host.extensions[key]
    pages.session_interface = auth.Sessions()
    _add_pages(pages, prefix, config, metrics_prefix=prefix)
    blueprint = Blueprint("receiver_dashboard", __name__, url_prefix=prefix)

    @blueprint.route("/", methods=["GET", "POST"])
    @blueprint.route("/<path:rest>", methods=["GET", "POST"])
    def show(rest: str = "") -> ResponseReturnValue:
        return Response.from_app(pages, _copy_of_request())

    host.register_blueprint(blueprint)
    return blueprint


def _copy_of_request() -> dict[str, Any]:
    """Return a WSGI environment for the current request, with its form written out as a new body.

    A body can be read only once, and the host's `before_request` may have done so. The parsed form is still there.
    """
    auth.limit_body()
    body = urlencode(list(request.form.items(multi=True))).encode()
    environ = dict(request.environ)
    environ["wsgi.input"] = io.BytesIO(body)
    environ["CONTENT_TYPE"] = "application/x-www-form-urlencoded"
    environ["CONTENT_LENGTH"] = str(len(body))
    environ.pop("HTTP_TRANSFER_ENCODING", None)
    return environ


def _add_pages(app: Flask, prefix: str, config: Settings, metrics_prefix: str) -> None:
    auth.init_app(app, config)
    rendering.init_app(app)
    _register_guarded(app, bp, prefix)
    _register_guarded(app, metrics.bp, metrics_prefix)


def _register_guarded(app: Flask, blueprint: Blueprint, prefix: str) -> None:
    """Register a blueprint behind the sign-in, with the dashboard's headers and error pages.

    Flask refuses new hooks on a blueprint that any app has registered, and an app factory may run many times. So
    this relies on the app's own tables of hooks, which are keyed by the blueprint's name.
    tests/extension/test_dashboard.py guards it.
    """
    app.register_blueprint(blueprint, url_prefix=prefix)
    app.before_request_funcs[blueprint.name].insert(0, auth.guard)
    app.after_request_funcs[blueprint.name].append(auth.add_security_headers)
    for error in rendering.ERRORS:
        app.error_handler_spec[blueprint.name][None][error] = rendering.error_page
