"""One module per provider. To add one, write its module and name it here."""

from importlib import import_module

from app.providers.base import Provider

ENABLED = [
    "chameleon",
    "comapi",
    "chariot",
    "amiqus",
    "linked2",
]

PROVIDERS: dict[str, Provider] = {name: import_module(f"app.providers.{name}").provider for name in ENABLED}
