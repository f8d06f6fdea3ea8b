"""Adds the receiver to a Flask app."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from types import ModuleType

import click
from flask import Flask, Response, current_app, request
from flask_sqlalchemy import SQLAlchemy
from flask_wtf.csrf import CSRFProtect

from webhook_receiver import cli, inbox, registry, tables, wire
from webhook_receiver.config import Settings, from_flask, load_settings
from webhook_receiver.context import KEY, Context
from webhook_receiver.dashboard import mounting
from webhook_receiver.lib.env import SettingError
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.provider import Provider
from webhook_receiver.sources import load_sources, refresh
from webhook_receiver.store import database
from webhook_receiver.worker import lending


class Receiver:
    """The Flask extension. It adds the providers' routes, the tables, the commands and the dashboard to an app.

    Call `Receiver(app, db, providers=[acme])`; or `Receiver()`, and later `init_app` with those arguments.
    """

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
        """Add the receiver to an app. Call it after db.init_app(app).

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
        if environ is None:
            environ = os.environ
        with app.app_context():
            if None not in db.engines:
                problem = "must be set: the receiver keeps its tables in the default database, and not in a bind"
                raise SettingError("SQLALCHEMY_DATABASE_URI", problem)
            config = _read_settings({**environ, **from_flask(app.config)}, db, modules.values(), standalone)
            app.extensions[KEY] = Context(app, db, db.engine, config, modules)
            database.prepare()
            lending.guard(db.engine)
        tables.add_to(db.metadata, config.table_prefix)
        registry.set_up(app)

        webhooks = {_add_routes(app, module) for module in modules.values()}
        pages = set()
        if dashboard:
            pages = {blueprint.name for blueprint in mounting.mount(app, dashboard, config)}
        # Flask calls these before any `before_request` function, whichever extension was set up first.
        app.url_value_preprocessors[None].insert(0, partial(_clear_the_way, webhooks, pages))

        help = "Receive, verify, store, fetch and handle webhooks."
        app.cli.add_command(click.Group("receiver", cli.commands(modules.values()), help=help))


def _provider_in(module: ModuleType) -> Provider:
    provider = getattr(module, "provider", None)
    if not isinstance(provider, Provider):
        raise TypeError(f"`providers` takes modules that each have a `provider`, and {module!r} has none.")
    return provider


def _read_settings(
    values: Mapping[str, str], db: SQLAlchemy, modules: Iterable[ModuleType], standalone: bool
) -> Settings:
    providers = [module.provider for module in modules]
    sources, warnings = load_sources(providers, values)
    resource_types = {provider.name: provider.resource_types for provider in providers}
    return load_settings(values, db.engine.url, sources, warnings, resource_types, standalone)


def _add_routes(app: Flask, module: ModuleType) -> str:
    """Register a provider's own blueprint, or the usual one if it has none. Return the blueprint's name."""
    blueprint = getattr(module, "bp", None) or module.provider.blueprint(_usual_view)
    app.register_blueprint(blueprint)
    app.before_request_funcs[blueprint.name].insert(0, partial(_before_view, module.provider.name))
    return blueprint.name


def _usual_view(provider: Provider, /, **route: str) -> Response:
    return inbox.receive(provider, provider.find_source(request, route))


def _before_view(provider: str) -> None:
    """Run once a webhook has passed all of the app's own `before_request` functions."""
    request.environ[wire.LET_THROUGH] = True
    refresh(provider)  # A view may look in `settings().sources` for itself, so those are brought up to date.


def _clear_the_way(webhooks: set[str], pages: set[str], *_: object) -> None:
    """Spare a request to one of these blueprints the checks that the app makes of its own visitors."""
    name = request.blueprint
    if name in webhooks:
        wire.keep_body()
    if name in webhooks or name in pages:
        _exempt(name)


def _exempt(name: str) -> None:
    """Exempt a blueprint from Flask-WTF's CSRF check, and from Flask-Limiter's default and app-wide limits.

    This relies on where each keeps itself in `app.extensions`. tests/extension/test_hosts_ways.py guards it.
    """
    blueprint = current_app.blueprints[name]
    csrf = current_app.extensions.get("csrf")
    if isinstance(csrf, CSRFProtect):
        csrf.exempt(blueprint)
    limiters = current_app.extensions.get("limiter")
    if isinstance(limiters, set):
        for limiter in limiters:
            limiter.exempt(blueprint)
