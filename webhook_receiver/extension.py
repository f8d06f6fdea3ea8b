"""Adds the receiver to a Flask app."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from types import ModuleType

import click
from flask import Blueprint, Flask, Response, current_app, request
from flask_sqlalchemy import SQLAlchemy
from flask_wtf.csrf import CSRFProtect

from webhook_receiver import cli, inbox, tables
from webhook_receiver.config import from_flask, load_settings
from webhook_receiver.context import KEY, Context
from webhook_receiver.dashboard import mounting
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.provider import Provider
from webhook_receiver.sources import load_sources, refresh
from webhook_receiver.store import database


class Receiver:
    """Receiver(app, db, providers=[acme]); or Receiver(), and later `init_app` with the same arguments."""

    def __init__(
        self,
        app: Flask | None = None,
        db: SQLAlchemy | None = None,
        *,
        providers: Iterable[ModuleType] = (),
        dashboard: str | None = None,
        environ: Mapping[str, str] | None = None,
        standalone: bool = False,
    ) -> None:
        if app and db:
            self.init_app(app, db, providers=providers, dashboard=dashboard, environ=environ, standalone=standalone)
        elif app or db or providers or dashboard or environ or standalone:
            raise TypeError("Give Receiver both app and db; or nothing, and every argument to init_app.")

    @sealed()
    def init_app(
        self,
        app: Flask,
        db: SQLAlchemy,
        *,
        providers: Iterable[ModuleType],
        dashboard: str | None = None,
        environ: Mapping[str, str] | None = None,
        standalone: bool = False,
    ) -> None:
        """Call it after db.init_app(app).

        providers   Modules that each have a `provider`, and may have a `bp`, `commands` and `sandbox`.
        dashboard   A URL prefix. Without one there are no pages and no metrics.
        environ     Where to find the settings that app.config lacks, in place of os.environ.
        standalone  Whether the app is nothing but a receiver. Its tables and queues then have no
                    prefix, and the receiver tunes db.engine and uses it.
        """
        if KEY in app.extensions:
            raise RuntimeError("This app has a Receiver already. Give all its providers to that one.")
        if app.extensions.get("sqlalchemy") is not db:
            raise RuntimeError("Call db.init_app(app) before you set up the Receiver.")
        modules = {_provider_in(module).name: module for module in providers}
        enabled = {name: _provider_in(module) for name, module in modules.items()}
        values = {**(os.environ if environ is None else environ), **from_flask(app.config)}
        sources, warnings = load_sources(enabled.values(), values)
        types = {name: provider.resource_types for name, provider in enabled.items()}
        with app.app_context():
            config = load_settings(values, db.engine.url, sources, warnings, types, standalone)
            app.extensions[KEY] = Context(app, db, db.engine, config, modules)
            database.prepare()
        tables.add_to(db.metadata, config.table_prefix)

        ours = [getattr(module, "bp", None) or _usual_blueprint(module.provider) for module in modules.values()]
        for name, blueprint in zip(modules, ours, strict=True):
            app.register_blueprint(blueprint)
            # A view may look in `settings().sources` for itself, so the loaded sources are brought up to date first.
            app.before_request_funcs[blueprint.name].insert(0, partial(refresh, name))
        if dashboard:
            ours += mounting.mount(app, dashboard, config)
        app.url_value_preprocessor(partial(_exempt_from_csrf, {blueprint.name for blueprint in ours}))
        help = "Receive, verify, store, fetch and handle webhooks."
        app.cli.add_command(click.Group("receiver", cli.commands(modules.values()), help=help))


def _provider_in(module: ModuleType) -> Provider:
    if not isinstance(provider := getattr(module, "provider", None), Provider):
        raise TypeError(f"`providers` takes modules that each have a `provider`, and {module!r} has none.")
    return provider


def _usual_blueprint(provider: Provider) -> Blueprint:
    def receive(provider: Provider, /, **route: str) -> Response:
        return inbox.receive(provider, provider.find_source(request, route))

    return provider.blueprint(receive)


def _exempt_from_csrf(blueprints: set[str], *_: object) -> None:
    """This runs before Flask-WTF's check, whichever of the two extensions was set up first."""
    if request.blueprint in blueprints and isinstance(csrf := current_app.extensions.get("csrf"), CSRFProtect):
        csrf.exempt(current_app.blueprints[request.blueprint])
