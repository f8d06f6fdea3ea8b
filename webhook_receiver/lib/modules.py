"""Importing what a fork may have deleted."""

from importlib import import_module
from types import ModuleType


def optional(name: str) -> ModuleType | None:
    """Import a module, or return None if there is none. A module that is there but fails to import still raises."""
    try:
        module = import_module(name)
    except ModuleNotFoundError as error:
        if error.name == name or name.startswith(f"{error.name}."):
            return None
        raise
    if not module.__file__:  # `git rm` leaves a folder that holds only __pycache__, and Python imports that.
        return None
    return module
