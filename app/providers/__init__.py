"""One module per provider. To add one, write its module and name it here."""

from importlib import import_module

from flask import Flask, Response, request

from webhook_receiver.contract.provider import Provider

ENABLED = [
    "chameleon",
    "comapi",
    "chariot",
    "amiqus",
    "linked2",
]

PROVIDERS: dict[str, Provider] = {}


def load() -> dict[str, Provider]:
    """Fill PROVIDERS. That cannot be done on import: providers import the inbox, and it imports `base`."""
    PROVIDERS.update({name: import_module(f"{__name__}.{name}").provider for name in ENABLED})
    return PROVIDERS


def init_app(app: Flask) -> None:
    from webhook_receiver import inbox

    def receive(provider: Provider, /, **route: str) -> Response:
        return inbox.receive(provider, provider.find_source(request, route))

    app.extensions["providers"] = PROVIDERS
    for name, provider in PROVIDERS.items():
        own = getattr(import_module(f"{__name__}.{name}"), "bp", None)
        app.register_blueprint(own or provider.blueprint(receive))
