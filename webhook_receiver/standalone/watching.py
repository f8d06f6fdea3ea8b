"""For `receiver up --reload`: whether the code has changed, and getting the new code ready to run."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import flask_migrate
from flask import current_app

from webhook_receiver.cli import user_code
from webhook_receiver.standalone.services import child_environment
from webhook_receiver.store import versions

_NOT_HANDLERS = ("__pycache__", "node_modules", "tests")


def snapshot() -> dict[Path, int]:
    """Return the time of the last change to each file that web or worker may have loaded."""
    changed_at = {}
    for file in _watched_files():
        with suppress(OSError):  # An editor may be replacing it.
            changed_at[file] = file.stat().st_mtime_ns
    return changed_at


def dotenv() -> bytes | None:
    """Return the contents of ./.env, or None if it cannot be read."""
    try:
        return Path(".env").read_bytes()
    except OSError:
        return None


def prepare_new_code() -> bool:
    """Load the app as its files are now, and apply its new migrations. If either fails, print why and return False.

    That takes a new process, since this one has the old code.
    """
    script = f"import {__name__} as watching; watching.load_and_migrate({current_app.import_name!r})"
    result = subprocess.run([sys.executable, "-P", "-c", script], env=child_environment(), check=False)
    return result.returncode == 0


def load_and_migrate(package: str) -> None:
    """Do the work of `prepare_new_code`, in the process that it starts."""
    with user_code.exit_with_summary(), import_module(package).create_app().app_context():
        before = versions.applied()
        if before == set(versions.scripts().get_heads()):
            return
        flask_migrate.upgrade()
        for revision in sorted(versions.applied() - before):
            print(f"Applied migration {revision}. To change it, run `db downgrade` first.")


def _watched_files() -> set[Path]:
    """Find the app's package, and all of the user's code that can be imported.

    The modules that this process has loaded are not enough, since a handler may import others when it runs.
    """
    package = Path(current_app.root_path)
    files = {*package.rglob("*.py"), *package.rglob("*.html")}
    for folder in {os.path.abspath(entry) for entry in sys.path}:
        if not user_code.is_installed(folder):
            files.update(_modules_under(folder))
    # An import hook, as of an editable install, can load modules from outside sys.path.
    for folder in _folders_of_loaded_modules():
        files.update(Path(folder).glob("*.py"))
    return files


def _modules_under(top: str) -> Iterator[Path]:
    for folder, subfolders, names in os.walk(top):
        if "pyvenv.cfg" in names and folder != top:
            subfolders.clear()
            continue
        subfolders[:] = [name for name in subfolders if name.isidentifier() and name not in _NOT_HANDLERS]
        yield from (Path(folder, name) for name in names if name.endswith(".py"))


def _folders_of_loaded_modules() -> set[str]:
    files = (getattr(module, "__file__", None) for module in list(sys.modules.values()))
    return {os.path.dirname(file) for file in files if file and not user_code.is_installed(file)}
