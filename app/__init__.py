"""Webhook Receiver. To follow an event, read providers/chariot, then sample/handlers.py."""

import importlib
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType

from flask import Flask, redirect, url_for
from flask_migrate import Migrate
from werkzeug.middleware.proxy_fix import ProxyFix

from app import compat, providers
from app.models import db
from webhook_receiver import Env, Receiver, SettingError, dashboard, healthz, standalone
from webhook_receiver.lib import env, logs, secrecy

__all__ = ["create_app", "db"]

DEFAULT_HANDLERS = "app.sample"


@secrecy.sealed()  # An error here must not take the environment to an error tracker.
def create_app(environ: Mapping[str, str] | None = None) -> Flask:
    """Build the app from the process's environment and ./.env, or from `environ` alone."""
    if environ is None:
        standalone.load_dotenv()
        environ = os.environ
    environ = env.with_prefixed(environ)
    logs.configure()
    enabled = providers.load()
    modules = _import_handlers(Env(environ).text("HANDLERS", DEFAULT_HANDLERS))
    if Env(environ).flag("RECEIVER_DEMO"):
        from webhook_receiver import demo  # It is imported here, so that production never loads the stand-ins.

        environ = demo.environment(environ, enabled)
        modules.append(demo)

    app = Flask(__name__, instance_path=str(standalone.instance_path(environ)), static_folder=None)
    app.wsgi_app = ProxyFix(app.wsgi_app, x_for=1, x_proto=1)  # type: ignore[method-assign]
    app.session_interface = dashboard.Sessions()
    app.config.update(standalone.database_config(environ))
    db.init_app(app)
    Migrate(app, db, directory=str(Path(__file__).with_name("migrations")))
    Receiver(app, db, providers=enabled, dashboard="/dashboard", environ=environ, standalone=True)
    standalone.add_commands(app)
    compat.init_app(app)

    app.add_url_rule("/healthz", view_func=healthz)
    if "dashboard" in app.blueprints:
        app.add_url_rule("/", "home", lambda: redirect(url_for("dashboard.overview.show")))
    for module in modules:
        if hasattr(module, "init_app"):
            module.init_app(app)
    return app


def _import_handlers(names: str) -> list[ModuleType]:
    """Import each module that HANDLERS names, which registers its handlers. They may be in the current folder."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    modules = []
    for name in filter(None, map(str.strip, names.split(","))):
        if name.endswith(".py") or not all(part.isidentifier() for part in name.split(".")):
            raise SettingError("HANDLERS", "takes module names separated by commas, such as my_handlers, with no .py")
        try:
            modules.append(importlib.import_module(name))
        except ModuleNotFoundError as error:
            raise SettingError("HANDLERS", f"names {name}, which cannot be imported: {error}") from None
    return modules
