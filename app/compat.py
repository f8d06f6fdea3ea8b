"""Keeps the import paths of earlier releases working.

It is the one place where the app reaches past the extension's public names.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from flask import Flask

APP, NEW = Path(__file__).parent, "webhook_receiver"
# An old module, and those that now hold its names. Any other has the same path under the extension.
MOVED = {
    "app.providers.base": [f"{NEW}.provider", NEW],
    "app.config": [f"{NEW}.config", f"{NEW}.context"],
    "app.providers.api": [f"{NEW}.fetching.api"],
    "app.providers.sources": [f"{NEW}.sources"],
    "app.cli": [f"{NEW}.cli", "app.__main__"],
    "app.cli.providers": [],
    "app.cli.providers.account": [f"{NEW}.commands.account"],
    "app.cli.providers.subscribing": [f"{NEW}.commands.subscribing"],
    "app.rates": [f"{NEW}.store.rates"],
    "app.local": [f"{NEW}.lib.local"],
    "app.web.gunicorn_settings": ["app.gunicorn_settings"],
    "app.worker.dispatch": [f"{NEW}.store.dispatch"],
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if not name.startswith("app.") or _is_file(name) or (homes := _homes(name)) is None:
            return None
        spec = ModuleSpec(name, self, loader_state=homes)
        spec.submodule_search_locations = [str(APP.joinpath(*name.split(".")[1:]))]  # a fork may have files there
        return spec

    def exec_module(self, module: ModuleType) -> None:
        def look_up(name: str) -> object:  # when first used, since the old module may be imported by the new
            for home in map(import_module, homes if name == "__all__" or not name.startswith("__") else ()):
                if name == "__all__":
                    return [each for each in vars(home) if not each.startswith("_")]
                if hasattr(home, name):
                    return getattr(home, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        homes = module.__spec__.loader_state  # type: ignore[union-attr]
        module.__getattr__ = look_up  # type: ignore[method-assign]
        module.__file__ = __file__


def _homes(name: str) -> list[str] | None:
    match name.split(".")[1:]:
        case _ if name in MOVED:
            return MOVED[name]
        case ["sandbox", provider] if _is_file(new := f"app.providers.{provider}.sandbox"):
            return [new]
        case ["cli", "providers", provider] if _is_file(new := f"app.providers.{provider}.commands"):
            return [new]
        case ["providers", provider, "sandbox"] if _is_file(old := f"app.sandbox.{provider}"):
            return [old]
        case ["providers", provider, "commands"] if _is_file(old := f"app.cli.providers.{provider}"):
            return [old]
        case parts if _is_file(new := ".".join([NEW, *parts])):
            return [new]
    return None


def _is_file(name: str) -> bool:
    package, *parts = name.split(".")
    path = Path(import_module(package).__path__[0], *parts)
    return path.with_suffix(".py").is_file() or (path / "__init__.py").is_file()


def adopt(provider: ModuleType) -> ModuleType:
    """Lets a provider that is one file have a `sandbox` and `commands`, which are then found at their old paths."""
    vars(provider).setdefault("__path__", [])
    vars(sys.modules["app.providers"]).setdefault("PROVIDERS", {})[provider.provider.name] = provider.provider
    return provider


def init_app(app: Flask) -> None:
    app.config["SETTINGS"] = app.extensions[NEW].settings
    app.extensions[NEW].job = "app.worker.job.run"  # during a deploy, a worker of the release before may take it


sys.meta_path.insert(0, _OldPaths())  # first, or a folder that holds only __pycache__ would pass for a package
