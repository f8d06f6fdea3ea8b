"""What the inbox decided about one request, on its way to be stored."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib import logs
from webhook_receiver.lib.text import as_text, clip, digest
from webhook_receiver.provider import Provider
from webhook_receiver.values import Delivery, Incoming, Refusal

SAFE_HEADERS = ("content-type", "content-length", "content-encoding", "user-agent", "x-request-id")


@dataclass
class Verdict:
    provider: Provider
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
        """The answer is a refusal if no event got through, or if the fault was ours."""
        return self._bug() or (self.refusals[0] if self.refusals and not self.events else None)

    def put_in_order(self) -> None:
        """Sort the events that share a subject and a counter, among the places that they have. The others stay."""
        numbered = defaultdict[tuple[str | None, str], list[tuple[int, int]]](list)
        for place, (event, _) in enumerate(self.events):
            number = event.revision if event.sequence is None else event.sequence
            if number is not None:
                numbered[event.subject, event.counter].append((number, place))
        as_sent = list(self.events)
        for group in numbered.values():
            places = [place for _, place in group]
            in_order = [as_sent[place] for _, place in sorted(group)]
            for place, event_and_body in zip(places, in_order, strict=True):
                self.events[place] = event_and_body

    def outcome(self, ids: list[int]) -> str:
        return self.refusal.reason if self.refusal else "duplicate" if self.events and not ids else "accepted"

    def note_bug(self, error: Exception) -> None:
        if not self._bug():  # once for a batch
            logs.traceback("bug", error, settings().redact, source=self.source)
        self.refusals.append(Refusal("error", f"The receiver's own code raised {type(error).__name__} on reading it."))

    def _bug(self) -> Refusal | None:
        return next((refusal for refusal in self.refusals if refusal.reason == "error"), None)


def safe_headers(provider: Provider, delivery: Delivery) -> dict[str, str]:
    """The headers that may be shown. A signature is never among them."""
    names = (*SAFE_HEADERS, *provider.header_names(delivery.source)[1:])
    return {name.lower(): clip(value, 1000) for name in names if (value := delivery.header(name))}


def evidence(provider: Provider, delivery: Delivery) -> dict[str, object]:
    """For an event's or a refusal's page: what was signed, with the body left out, and the settings of the day."""
    if not delivery.body:  # backfilled
        return {}
    found: dict[str, object] = {"max_age": delivery.source.max_age, "secret_hint": secret_hint(delivery.source)}
    with suppress(Exception):  # a provider with a `verify` of its own need not say
        before, body, after = provider.signed_parts(delivery)[0].partition(delivery.body)
        parts = [clip(settings().redact(as_text(part[:2000])), 500) if part else "" for part in (before, after)]
        found["signed"] = [parts[0], len(body), parts[1]]
    return found


def secret_hint(source: Source) -> str:
    """Twelve bits: enough to notice that the secret has changed, and too few to find it by."""
    return digest(*source.secrets[:1])[:3]
