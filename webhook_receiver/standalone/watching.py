"""For `receiver up --reload`: whether the code has changed."""

import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

from flask import current_app


def snapshot() -> dict[Path, int]:
    """When each file was last changed: in the app's package, and beside each other module of the user's."""
    installed = (sys.prefix, sys.base_prefix, sysconfig.get_path("purelib"))
    loaded = (getattr(module, "__file__", None) for module in list(sys.modules.values()))
    folders = {Path(file).parent for file in loaded if file and not file.startswith(installed)}
    package, changed = Path(current_app.root_path), {}
    for file in {*package.rglob("*.py"), *package.rglob("*.html"), *(f for each in folders for f in each.glob("*.py"))}:
        with suppress(OSError):  # an editor may be replacing it
            changed[file] = file.stat().st_mtime_ns
    return changed
