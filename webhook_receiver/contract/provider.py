"""What a provider is. To receive, a subclass needs a name, a title, a signature_header and `read`.

The rest has defaults, each kind in a file of its own:

    scheme.py     any signature but a hex HMAC-SHA256 of the body
    bodies.py     batches, and bodies that are not JSON
    routes.py     another URL than /webhooks/<name>
    fetching.py   follow-up calls for an event's resources
    sending.py    playing the provider, for the demo and tests
"""

from typing import Any

from webhook_receiver.config import Source
from webhook_receiver.context import current
from webhook_receiver.contract.bodies import Bodies
from webhook_receiver.contract.fetching import Fetching
from webhook_receiver.contract.routes import Routes
from webhook_receiver.contract.sending import Sending
from webhook_receiver.lib.env import Env
from webhook_receiver.values import Delivery, Incoming


class Provider(Bodies, Routes, Fetching, Sending):
    name: str  # in URLs and settings
    title: str
    signature_header: str
    max_age = 300.0  # seconds before an event is stale; 0 if the provider sends no time
    unsigned_status = 401
    refused_status = 400  # signed, but stale or unreadable

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        """One event's key, type and time, from a delivery whose signature is good."""
        raise NotImplementedError

    def configure(self, env: Env, source: Source) -> Source:
        """Read and check any settings of the provider's own."""
        return source


def provider_of(source: Source) -> Provider:
    return current().providers[source.provider]
