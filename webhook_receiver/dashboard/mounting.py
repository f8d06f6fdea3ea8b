"""Puts the pages on an app. Without ADMIN_PASSWORD and SECRET_KEY, none of their routes exists."""

from flask import Blueprint, Flask, Response, request

from webhook_receiver.config import Settings
from webhook_receiver.context import KEY
from webhook_receiver.dashboard import auth, events, metrics, overview, refusals, rendering

bp = Blueprint("dashboard", __name__, template_folder="templates", static_folder="static")
for part in (auth, overview, events, refusals):
    bp.register_blueprint(part.bp)


def mount(app: Flask, prefix: str, config: Settings) -> list[Blueprint]:
    """Returns any blueprint whose requests have a CSRF check of their own."""
    if not (prefix := prefix.rstrip("/")).startswith("/"):
        raise ValueError('`dashboard` takes a URL prefix, such as "/receiver".')
    app.extensions[KEY].dashboard = prefix
    if not (config.admin_password and config.secret_key):
        return []
    if config.standalone:
        _add_pages(app, prefix, config, metrics_prefix="")
        return []
    # In a host the pages are an app of their own, with its own cookie, filters and error pages, behind one view.
    own = Flask(__name__, static_folder=None)
    own.extensions[KEY], own.session_interface = app.extensions[KEY], auth.Sessions()
    _add_pages(own, prefix, config, metrics_prefix=prefix)
    door = Blueprint("receiver_dashboard", __name__, url_prefix=prefix)

    @door.route("/", methods=["GET", "POST"])
    @door.route("/<path:rest>", methods=["GET", "POST"])
    def show(rest: str = "") -> Response:
        return Response.from_app(own, dict(request.environ))  # type: ignore[return-value]

    app.register_blueprint(door)
    return [door]


def add_page(app: Flask, blueprint: Blueprint, title: str, endpoint: str) -> None:
    """Serve a blueprint under a standalone app's dashboard, behind its sign-in and CSRF check, with a menu link."""
    if rendering.MENU in app.extensions:
        app.extensions[rendering.MENU][title] = endpoint
        _guard(app, blueprint, app.extensions[KEY].dashboard)


def _add_pages(app: Flask, prefix: str, config: Settings, metrics_prefix: str) -> None:
    auth.init_app(app, config)
    rendering.init_app(app)
    _guard(app, bp, prefix)
    _guard(app, metrics.bp, metrics_prefix)


def _guard(app: Flask, blueprint: Blueprint, prefix: str) -> None:
    # On the app, under the blueprint's name: a blueprint cannot be changed once any app has it.
    app.register_blueprint(blueprint, url_prefix=prefix)
    app.before_request_funcs[blueprint.name].insert(0, auth.guard)
    app.after_request_funcs[blueprint.name].append(auth.add_security_headers)
    app.error_handler_spec[blueprint.name][None].update(dict.fromkeys(rendering.ERRORS, rendering.error_page))
