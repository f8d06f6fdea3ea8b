"""The dashboard and /metrics. Without ADMIN_PASSWORD and SECRET_KEY, none of these routes exists."""

from flask import Blueprint, Flask, redirect, url_for

from webhook_receiver.config import Settings
from webhook_receiver.dashboard import auth, events, metrics, overview, refusals, rendering
from webhook_receiver.dashboard.rendering import page

__all__ = ["add_page", "init_app", "page"]

bp = Blueprint("dashboard", __name__, template_folder="templates", static_folder="static")
for part in (auth, overview, events, refusals):
    bp.register_blueprint(part.bp)


def init_app(app: Flask, config: Settings) -> None:
    if not (config.admin_password and config.secret_key):
        return
    auth.init_app(app, config)
    rendering.init_app(app)
    app.extensions["pages"] = {
        "Overview": "dashboard.overview.show",
        "Events": "dashboard.events.index",
        "Refusals": "dashboard.refusals.index",
    }
    _register(app, bp, "/dashboard")
    _register(app, metrics.bp, "")
    app.add_url_rule("/", "home", lambda: redirect(url_for("dashboard.overview.show")))


def add_page(app: Flask, blueprint: Blueprint, title: str, endpoint: str) -> None:
    """Serve a blueprint under /dashboard, behind its sign-in and CSRF check, with a link in the menu."""
    if "pages" in app.extensions:
        app.extensions["pages"][title] = endpoint
        _register(app, blueprint, "/dashboard")


def _register(app: Flask, blueprint: Blueprint, prefix: str) -> None:
    # On the app, under the blueprint's name: a blueprint cannot be changed once any app has it.
    app.register_blueprint(blueprint, url_prefix=prefix)
    app.before_request_funcs[blueprint.name].insert(0, auth.guard)
    app.after_request_funcs[blueprint.name].append(auth.add_security_headers)
    app.error_handler_spec[blueprint.name][None].update(dict.fromkeys(rendering.ERRORS, rendering.error_page))
