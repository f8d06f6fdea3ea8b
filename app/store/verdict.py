"""What the inbox decided about one request, on its way to be stored."""

from dataclasses import dataclass, field

from app.config import Source
from app.lib.text import clip
from app.providers import PROVIDERS
from app.providers.base import Delivery, Incoming, Refusal

SAFE_HEADERS = ("content-type", "content-length", "content-encoding", "user-agent", "x-request-id")


@dataclass
class Verdict:
    provider: str
    delivery: Delivery | None  # None for an unknown source
    verified: str = ""  # how we know that the provider sent it; empty if we do not
    events: list[tuple[Incoming, bytes]] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    keep: bool = True  # whether its refusals are stored, or only counted

    @property
    def source(self) -> Source | None:
        return self.delivery.source if self.delivery else None

    @property
    def refusal(self) -> Refusal | None:
        """The answer is a refusal only if no event got through."""
        return self.refusals[0] if self.refusals and not self.events else None

    def outcome(self, ids: list[int]) -> str:
        return self.refusal.reason if self.refusal else "duplicate" if self.events and not ids else "accepted"


def safe_headers(delivery: Delivery) -> dict[str, str]:
    """The headers that may be shown. A signature is never among them."""
    names = (*SAFE_HEADERS, *PROVIDERS[delivery.source.provider].header_names(delivery.source)[1:])
    return {name.lower(): clip(value, 200) for name in names if (value := delivery.header(name))}
