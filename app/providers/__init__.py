"""One folder for each provider. To add one, make its folder and name it here."""

from importlib import import_module
from types import ModuleType

from app import compat

ENABLED = [
    "chameleon",
    "comapi",
    "chariot",
    "amiqus",
    "linked2",
]


def load() -> list[ModuleType]:
    """Import and return the modules of the enabled providers."""
    return [compat.adopt(import_module(f"{__name__}.{name}")) for name in ENABLED]
