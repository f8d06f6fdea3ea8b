"""How a provider's bodies become payloads. The default is one event, in JSON."""

import json
from itertools import islice
from typing import Any

from webhook_receiver.lib import strict_json
from webhook_receiver.values import Refusal

MAX_BATCH = 5000


class Bodies:
    content_type = "application/json"
    batches = False  # whether a list from `parse` is a list of events

    def parse(self, body: bytes) -> Any:
        """Bytes to payload. Raise Refusal("unreadable", ...) for a body that makes no sense."""
        return strict_json.loads(body)

    def unparse(self, payload: Any) -> bytes:
        """The reverse of `parse`."""
        return json.dumps(payload, separators=(",", ":")).encode()

    def split(self, body: bytes) -> list[tuple[bytes, Any]]:
        """Each event's bytes and payload."""
        if not self.batches:
            return [(body, self.parse(body))]
        if type(self).parse is Bodies.parse:  # item by item, so that each keeps its bytes and fails alone
            items = list(islice(strict_json.items(body), MAX_BATCH + 1))
        else:
            parsed = self.parse(body)
            items = [(self.stored(item), item) for item in (parsed if isinstance(parsed, list) else [parsed])]
        if len(items) > MAX_BATCH:
            raise Refusal("too_large", f"The batch holds more than {MAX_BATCH:,} events.")
        return items

    def stored(self, payload: Any) -> bytes:
        """What is kept of an event that has no bytes of its own."""
        return json.dumps(payload).encode() if self.batches else self.unparse(payload)

    def payload(self, stored: bytes) -> Any:
        """The payload again, from the bytes that were kept."""
        return strict_json.loads(stored) if self.batches else self.parse(stored)
