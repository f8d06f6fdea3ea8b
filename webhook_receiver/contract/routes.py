"""Where a provider posts. A module with a `bp` of its own needs only `path`, and that only for an unusual URL."""

from collections.abc import Callable, Mapping
from functools import partial

from flask import Blueprint, Request, Response

from webhook_receiver.config import Source, settings


class Routes:
    name: str
    routes: tuple[str, ...] = ("/webhooks/{provider}", "/webhooks/{provider}/<name>")

    def blueprint(self, receive: Callable[..., Response]) -> Blueprint:
        bp = Blueprint(self.name, __name__)
        view = partial(receive, self)
        for route in self.routes:
            rule = route.format(provider=self.name)
            bp.add_url_rule(rule, "receive", view, methods=["POST", "HEAD"], strict_slashes=False)
        return bp

    def find_source(self, request: Request, route: Mapping[str, str]) -> Source | None:
        return find_source(self.name, route.get("name", "default"))

    def path(self, source: Source) -> str:
        """The URL that is shown, subscribed to and sent to."""
        return f"/webhooks/{self.name}" + ("" if source.name == "default" else f"/{source.name}")


def find_source(provider: str, name: str) -> Source | None:
    return settings().sources.get((provider, name.lower()))
