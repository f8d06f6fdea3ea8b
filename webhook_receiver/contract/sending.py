"""Playing the provider, for `receiver send`, the demo and tests. Receiving needs none of this."""

from collections.abc import Mapping
from datetime import datetime

from webhook_receiver.config import Source
from webhook_receiver.contract.scheme import Scheme
from webhook_receiver.values import Json


class Sending(Scheme):
    # For the demo's "how it works" card.
    scheme = signed = ""  # if not an HMAC, and if not of the raw body
    dated_by = "the event's own time"
    keyed_by = "the event's own id"
    example_settings: Mapping[str, str] = {}  # what the demo and tests need, beyond a random SECRET

    def example(self, id: str, at: datetime) -> Json:
        """One event's payload, unless the provider's folder has a sandbox.py."""
        raise NotImplementedError

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        """The headers that the provider would send. Raise NotImplementedError if only it has the key."""
        return {self.signature_header: self.signature(source, body)}

    def sign_for(self, url: str, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        """Override this in place of `sign` if the URL is signed too."""
        return self.sign(source, body, at, type)
