"""Made-up providers. Each is one module, as a fork would write it, and the shared tests cover them all."""

from importlib import import_module

from app import providers
from webhook_receiver.cli.common import PROVIDER

providers.__path__.extend(__path__)
for name in ("acme", "standard", "phones", "meters", "seals", "rooms"):
    providers.PROVIDERS[name] = import_module(f"app.providers.{name}").provider
PROVIDER.choices = tuple(providers.PROVIDERS)
