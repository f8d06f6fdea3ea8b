"""The least that a standalone app can be, with the made-up providers and no migrations."""

import os
from importlib import import_module

from flask import Flask
from flask_sqlalchemy import SQLAlchemy
from werkzeug.middleware.proxy_fix import ProxyFix

from tests.support.providers import MADE_UP
from webhook_receiver import Receiver, dashboard, healthz, standalone
from webhook_receiver.lib import logs

db = SQLAlchemy()


def create_app(environ=None, providers=MADE_UP):
    environ = dict(os.environ) if environ is None else environ
    logs.configure()
    app = Flask(__name__, instance_path=str(standalone.instance_path(environ)), static_folder=None)
    app.wsgi_app, app.session_interface = ProxyFix(app.wsgi_app), dashboard.Sessions()
    app.config.update(standalone.database_config(environ))
    db.init_app(app)
    Receiver(app, db, providers=providers, dashboard="/dashboard", environ=environ, standalone=True)
    standalone.add_commands(app)
    app.add_url_rule("/healthz", view_func=healthz)
    for module in map(import_module, filter(None, environ.get("HANDLERS", "").split(","))):
        getattr(module, "init_app", id)(app)
    return app
