"""Webhook Receiver. To follow an event, read a module in providers/, then inbox.py, then worker/job.py."""

import importlib
import os
import sys
from collections.abc import Mapping
from types import ModuleType

from flask import Flask
from werkzeug.middleware.proxy_fix import ProxyFix

from app import providers
from webhook_receiver import handlers
from webhook_receiver.cli import COMMANDS
from webhook_receiver.config import load_settings
from webhook_receiver.lib import logs
from webhook_receiver.lib.env import Env, SettingError, load_dotenv
from webhook_receiver.lib.modules import optional
from webhook_receiver.sources import load_sources
from webhook_receiver.store import database, intake, redis
from webhook_receiver.tables import db
from webhook_receiver.web import health

__all__ = ["create_app", "db"]

DEFAULT_HANDLERS = "app.sample"


def create_app(environ: Mapping[str, str] | None = None) -> Flask:
    """Build the app from the process's environment and ./.env, or from `environ` alone."""
    if environ is None:
        load_dotenv()
        environ = dict(os.environ)
    logs.configure()
    enabled = providers.load()
    modules = _import_handlers(Env(environ).text("HANDLERS", DEFAULT_HANDLERS))
    if Env(environ).flag("RECEIVER_DEMO"):
        if not (demo := optional("webhook_receiver.demo")):  # only here, so that production never imports the sandbox
            raise SettingError("--demo", "needs app/sandbox, which has been removed")
        environ = demo.environment(environ)
        modules.append(demo)
    sources, warnings = load_sources(enabled.values(), environ)
    warnings += handlers.mistakes({name: provider.resource_types for name, provider in enabled.items()})
    config = load_settings(environ, sources, warnings)

    app = Flask(__name__, instance_path=str(config.instance_path), static_folder=None)
    app.config["SETTINGS"] = config
    app.wsgi_app = ProxyFix(app.wsgi_app, x_for=1, x_proto=1)  # type: ignore[method-assign]
    database.init_app(app, config)
    redis.init_app(app, config)
    intake.init_app(app)
    providers.init_app(app)
    app.register_blueprint(health.bp)
    if dashboard := optional("webhook_receiver.dashboard"):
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
            raise SettingError("HANDLERS", "takes module names separated by commas, such as my_handlers, with no .py")
        try:
            modules.append(importlib.import_module(name))
        except ModuleNotFoundError as error:
            raise SettingError("HANDLERS", f"names {name}, which cannot be imported: {error}") from None
    return modules
