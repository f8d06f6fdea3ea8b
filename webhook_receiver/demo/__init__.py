"""`receiver --demo`: a source for each provider, with the sandbox as its API."""

from collections.abc import Mapping

from flask import Flask
from werkzeug.middleware.dispatcher import DispatcherMiddleware

from app.providers import PROVIDERS
from webhook_receiver import sandbox
from webhook_receiver.config import instance_path
from webhook_receiver.lib import local
from webhook_receiver.lib.modules import optional


def environment(real: Mapping[str, str]) -> dict[str, str]:
    """The real environment, less anything that points at a real provider or real data."""
    instance, prefixes = instance_path(real) / "demo", tuple(f"{name.upper()}_" for name in PROVIDERS)
    environ = {name: value for name, value in real.items() if not name.startswith(prefixes)}
    environ.pop("DYNO", None)  # its data is not worth keeping, so a dyno's own disk will do
    environ |= {"INSTANCE_PATH": str(instance), "DATABASE_URL": "", "REDIS_URL": ""}
    environ.setdefault("RETRY_SCHEDULE", "2,3,5")  # short enough to watch an event fail
    environ |= local.kept_secrets(instance / "sandbox.env", ["SANDBOX_TOKEN", *(f"{p}SECRET" for p in prefixes)])
    for name, prefix in zip(PROVIDERS, prefixes, strict=True):
        own = sandbox.source_settings(name, f"{local.url(real, instance)}/sandbox", environ["SANDBOX_TOKEN"])
        own["API_RATE"] = "1200"  # so that a large test batch does not take a quarter of an hour
        environ |= {prefix + setting: value for setting, value in own.items()}
    return environ


def init_app(app: Flask) -> None:
    config = app.config["SETTINGS"]
    apis = sandbox.create_sandbox(config.environ["SANDBOX_TOKEN"])
    apis.extensions["sandbox"].secrets = {source.provider: source.secrets[0] for source in config.sources.values()}
    app.wsgi_app = DispatcherMiddleware(app.wsgi_app, {"/sandbox": apis})  # type: ignore[method-assign]
    if optional("webhook_receiver.dashboard"):
        from webhook_receiver.demo import pages

        pages.init_app(app)
