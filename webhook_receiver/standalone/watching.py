"""For `receiver up --reload`: whether the code has changed, and whether it still loads."""

import subprocess
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from flask import current_app

from webhook_receiver.standalone.services import child_environment

_INSTALLED, _OURS = (sys.prefix, sys.base_prefix, sysconfig.get_path("purelib")), str(Path(__file__).parents[1])


def snapshot() -> dict[Path, int]:
    """When each file was last changed: in the app's package, and beside each other module of the user's."""
    loaded = (getattr(module, "__file__", None) for module in list(sys.modules.values()))
    folders = {Path(file).parent for file in loaded if file and not file.startswith(_INSTALLED)}
    package, changed = Path(current_app.root_path), {}
    for file in {*package.rglob("*.py"), *package.rglob("*.html"), *(f for each in folders for f in each.glob("*.py"))}:
        with suppress(OSError):  # an editor may be replacing it
            changed[file] = file.stat().st_mtime_ns
    return changed


def dotenv() -> bytes | None:
    with suppress(OSError):
        return Path(".env").read_bytes()
    return None


def loads() -> bool:
    """Whether the app, as its files are now, can be made. If not, this prints why."""
    script = f"import {__name__} as watching; watching.try_loading({current_app.import_name!r})"
    return not subprocess.run([sys.executable, "-P", "-c", script], env=child_environment(), check=False).returncode


def try_loading(package: str) -> None:
    with briefly():
        import_module(package).create_app()


@contextmanager
def briefly() -> Iterator[None]:
    """End the process on an error in the user's code, showing only their own files and lines."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [each for each in frames if not each.filename.startswith((*_INSTALLED, "<", _OURS))]
        where = [] if isinstance(error, SyntaxError) else traceback.format_list(theirs[-1:])
        raise SystemExit("".join([*where, *traceback.format_exception_only(error)]).rstrip()) from None
