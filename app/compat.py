"""Keeps the import paths of earlier releases working. A new fork can delete this: see docs/forking.md.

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

APP = Path(__file__).parent
LIB = "batcher columns env http local logs memory modules secrecy stop streams strict_json text times"
# Each released module, and the modules that now hold its names. A leading dot stands for the extension.
MOVED = {
    "app.cli": [".cli", "app.__main__"],
    "app.cli.common": [".cli.common", ".commands"],
    "app.cli.providers": [],
    "app.cli.providers.account": [".commands.account", ".commands"],
    "app.cli.providers.subscribing": [".commands.subscribing"],
    "app.config": [".config", ".context"],
    "app.dashboard": [".dashboard"],
    "app.handlers": [".handlers"],
    "app.inbox": [".inbox"],
    "app.lib": [],
    **{f"app.lib.{name}": [f".lib.{name}"] for name in LIB.split()},
    "app.local": [".lib.local"],
    "app.providers.api": [".fetching.api"],
    "app.providers.base": [".provider", "."],
    "app.providers.sources": [".sources"],
    "app.rates": [".store.rates"],
    "app.recovery": [],
    "app.recovery.backfill": [".recovery.backfill"],
    "app.sandbox": [".sandbox"],
    "app.sandbox.control": [".sandbox.control"],
    "app.sandbox.sender": [".sandbox.sender"],
    "app.store": [],
    "app.store.events": [".store.events"],
    "app.store.redis": [".store.redis"],
    "app.web": [],
    "app.web.gunicorn_settings": ["app.gunicorn_settings"],
    "app.worker": [],
    "app.worker.dispatch": [".store.queues", ".store.dispatch"],
    "app.worker.job": [".worker.job"],
}
# A provider's stand-in and commands have had two homes. Each file can be imported from either.
PROVIDER_FILES = {"sandbox": "app.sandbox", "commands": "app.cli.providers"}


def adopt(module: ModuleType) -> ModuleType:
    """Let a provider's module find its `sandbox` and `commands` at either path, even if it is a single file."""
    vars(module).setdefault("__path__", [])
    released_providers = vars(sys.modules["app.providers"]).setdefault("PROVIDERS", {})
    released_providers[module.provider.name] = module.provider
    return module


def init_app(app: Flask) -> None:
    """Keep the released `app.config["SETTINGS"]`, and the name that earlier releases know the worker's job by."""
    receiver = app.extensions["webhook_receiver"]
    app.config["SETTINGS"] = receiver.settings
    receiver.job = "app.worker.job.run"


class _OldPaths(MetaPathFinder, Loader):
    """Makes a module for each old path. It looks a name up in the new homes when that name is first used."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if not name.startswith("app.") or _is_file(name):
            return None
        homes = MOVED.get(name, _other_home_of_provider_file(name))
        if homes is None:
            return None
        spec = ModuleSpec(name, self, loader_state=homes)
        spec.submodule_search_locations = [str(_path_of(name))]  # A fork may have files of its own there.
        return spec

    def exec_module(self, module: ModuleType) -> None:
        homes = module.__spec__.loader_state  # type: ignore[union-attr]

        def look_up(name: str) -> object:
            if name == "__all__" or not name.startswith("__"):
                for home in homes:
                    names = vars(import_module(home, "webhook_receiver"))
                    if name == "__all__":
                        return [each for each in names if not each.startswith("_")]
                    if name in names:
                        return names[name]
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        module.__getattr__ = look_up  # type: ignore[method-assign]
        module.__file__ = __file__


def _other_home_of_provider_file(name: str) -> list[str] | None:
    package, _, last = name.rpartition(".")
    if package.startswith("app.providers.") and last in PROVIDER_FILES:
        provider = package.removeprefix("app.providers.")
        candidates = [f"{PROVIDER_FILES[last]}.{provider}"]
    else:
        candidates = [f"app.providers.{last}.{file}" for file, old in PROVIDER_FILES.items() if old == package]
    return [each for each in candidates if _is_file(each)] or None


def _is_file(name: str) -> bool:
    path = _path_of(name)
    return path.with_suffix(".py").is_file() or (path / "__init__.py").is_file()


def _path_of(name: str) -> Path:
    return APP.joinpath(*name.split(".")[1:])


# The finder goes first, or a folder that holds only __pycache__ would pass for a package.
sys.meta_path.insert(0, _OldPaths())
