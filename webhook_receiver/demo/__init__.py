"""`receiver --demo`: a source for each provider, with the sandbox as its API."""

from collections.abc import Mapping, Sequence
from types import ModuleType

from flask import Flask
from werkzeug.middleware.dispatcher import DispatcherMiddleware

from webhook_receiver import sandbox
from webhook_receiver.config import instance_path
from webhook_receiver.context import KEY
from webhook_receiver.demo import pages
from webhook_receiver.lib import local

__all__ = ["environment", "init_app"]


def environment(real: Mapping[str, str], providers: Sequence[ModuleType]) -> dict[str, str]:
    """The real environment, less anything that points at a real provider or real data."""
    instance, prefixes = instance_path(real) / "demo", tuple(f"{each.provider.name.upper()}_" for each in providers)
    environ = {name: value for name, value in real.items() if not name.startswith(prefixes)}
    environ.pop("DYNO", None)  # its data is not worth keeping, so a dyno's own disk will do
    environ |= {"INSTANCE_PATH": str(instance), "DATABASE_URL": "", "REDIS_URL": ""}
    environ.setdefault("RETRY_SCHEDULE", "2,3,5")  # short enough to watch an event fail
    environ |= local.kept_secrets(instance / "sandbox.env", ["SANDBOX_TOKEN", *(f"{p}SECRET" for p in prefixes)])
    for provider, prefix in zip(providers, prefixes, strict=True):
        own = sandbox.source_settings(provider, f"{local.url(real, instance)}/sandbox", environ["SANDBOX_TOKEN"])
        own["API_RATE"] = "1200"  # so that a large test batch does not take a quarter of an hour
        environ |= {prefix + setting: value for setting, value in own.items()}
    return environ


def init_app(app: Flask) -> None:
    config = app.extensions[KEY].settings
    apis = sandbox.create_sandbox(config.environ["SANDBOX_TOKEN"], app.extensions[KEY].modules.values())
    apis.extensions["sandbox"].secrets = {source.provider: source.secrets[0] for source in config.sources.values()}
    app.wsgi_app = DispatcherMiddleware(app.wsgi_app, {"/sandbox": apis})  # type: ignore[method-assign]
    pages.init_app(app)
