"""Webhook Receiver. To follow an event, read inbox.py, then worker/fetch.py, then worker/attempt.py."""

import importlib
import os
import sys
from collections.abc import Mapping
from types import ModuleType

from flask import Flask
from werkzeug.middleware.proxy_fix import ProxyFix

from app import dashboard, handlers, health, inbox, queue
from app.cli import COMMANDS
from app.config import load_settings
from app.lib import logs
from app.lib.env import Env, SettingError, load_dotenv
from app.models import db
from app.providers import PROVIDERS
from app.providers.sources import load_sources
from app.store import database, intake

__all__ = ["create_app", "db"]


def create_app(environ: Mapping[str, str] | None = None) -> Flask:
    """Build the app from the process's environment and ./.env, or from `environ` alone."""
    if environ is None:
        load_dotenv()
        environ = dict(os.environ)
    logs.configure()
    modules = _import_handlers(Env(environ).text("HANDLERS", "app.sample"))
    if Env(environ).flag("RECEIVER_DEMO"):
        from app.sandbox import demo  # only here, so that production never imports the sandbox

        environ = demo.environment(environ)
        modules.append(demo)
    sources, warnings = load_sources(PROVIDERS.values(), environ)
    config = load_settings(environ, sources, warnings + handlers.misaddressed(PROVIDERS))

    app = Flask(__name__, instance_path=str(config.instance_path), static_folder=None)
    app.config["SETTINGS"] = config
    app.wsgi_app = ProxyFix(app.wsgi_app, x_for=1, x_proto=1)  # type: ignore[method-assign]
    database.init_app(app, config)
    queue.init_app(app, config)
    intake.init_app(app)
    for provider in PROVIDERS.values():
        app.register_blueprint(provider.blueprint(inbox.receive))
    app.register_blueprint(health.bp)
    dashboard.init_app(app, config)
    for module in modules:
        if hasattr(module, "init_app"):
            module.init_app(app)
    for command in COMMANDS:
        app.cli.add_command(command)
    return app


def _import_handlers(names: str) -> list[ModuleType]:
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    modules = []
    for name in filter(None, map(str.strip, names.split(","))):
        if name.endswith(".py") or not all(part.isidentifier() for part in name.split(".")):
            raise SettingError("HANDLERS", "takes module names separated by commas, such as app.sample, with no .py")
        try:
            modules.append(importlib.import_module(name))
        except ModuleNotFoundError as error:
            raise SettingError("HANDLERS", f"names {name}, which cannot be imported: {error}") from None
    return modules
