"""`receiver --demo`: a source for each provider, with a stand-in as its API."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType

from flask import Flask
from werkzeug.middleware.dispatcher import DispatcherMiddleware

from webhook_receiver import sandbox
from webhook_receiver.config import instance_path
from webhook_receiver.context import KEY
from webhook_receiver.demo import pages
from webhook_receiver.lib import local
from webhook_receiver.lib.env import OWN_PREFIX, with_prefixed

__all__ = ["environment", "init_app"]


def environment(real: Mapping[str, str], providers: Sequence[ModuleType]) -> dict[str, str]:
    """Return the real environment, with the demo's settings in place of any that lead to real providers or data."""
    real = with_prefixed(real)
    instance = instance_path(real) / "demo"
    prefixes = tuple(f"{module.provider.name.upper()}_" for module in providers)
    environ = {name: value for name, value in real.items() if not name.startswith(prefixes)}

    for name, value in {"INSTANCE_PATH": str(instance), "DATABASE_URL": "", "REDIS_URL": ""}.items():
        environ[name] = value
        environ.pop(OWN_PREFIX + name, None)
    environ.pop("DYNO", None)  # The demo's data is not worth keeping, so a dyno's own disk will do.
    environ.setdefault("RETRY_SCHEDULE", "2,3,5")  # These are short enough to watch an event fail.

    secret_names = ["SANDBOX_TOKEN", *(f"{prefix}SECRET" for prefix in prefixes)]
    environ |= local.kept_secrets(instance / "sandbox.env", secret_names)
    stand_ins_url = f"{local.url(real, instance)}/sandbox"
    for provider, prefix in zip(providers, prefixes, strict=True):
        own = sandbox.source_settings(provider, stand_ins_url, environ["SANDBOX_TOKEN"])
        own["API_RATE"] = "1200"  # At the usual rate, a large test batch would take a quarter of an hour.
        environ |= {prefix + setting: value for setting, value in own.items()}
    return environ


def init_app(app: Flask) -> None:
    """Serve the stand-ins under /sandbox, and add the demo's pages to the dashboard."""
    receiver = app.extensions[KEY]
    environ = receiver.settings.environ
    stand_ins = sandbox.create_sandbox(environ["SANDBOX_TOKEN"], receiver.modules.values())
    sources = receiver.settings.sources.values()
    stand_ins.extensions["sandbox"].secrets = {source.provider: source.secrets[0] for source in sources}
    app.wsgi_app = DispatcherMiddleware(app.wsgi_app, {"/sandbox": stand_ins})  # type: ignore[method-assign]
    pages.init_app(app)
    if "RECEIVER_UP_LOG" in environ:  # This is the worker that `up` started.
        from webhook_receiver.demo import terminal  # It needs Flask-Migrate, as `up` does and a host need not.

        terminal.show_only_handlers(Path(environ["RECEIVER_UP_LOG"]))
