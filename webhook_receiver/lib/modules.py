"""Importing what a fork may have deleted."""

from importlib import import_module
from types import ModuleType


def optional(name: str) -> ModuleType | None:
    try:
        module = import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):  # it is there, and something that it imports is not
            raise
        return None
    return module if module.__file__ else None  # `git rm` leaves a folder that holds only __pycache__
