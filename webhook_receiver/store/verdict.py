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
    """One request, sorted into the events to store and the refusals."""

    provider: Provider
    delivery: Delivery | None  # None for an unknown source
    verified: str = ""  # how we know that the provider sent it; empty if we do not
    events: list[tuple[Incoming, bytes]] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    keep: bool = True  # whether its refusals are stored, or only counted

    @property
    def source(self) -> Source | None:
        """The source that the request came to, if there is one."""
        return self.delivery.source if self.delivery else None

    @property
    def refusal(self) -> Refusal | None:
        """The refusal to answer with. There is one if no event got through, or if the fault was ours."""
        if self.refusals and not self.events:
            return self._bug() or self.refusals[0]
        return self._bug()

    def put_in_order(self) -> None:
        """Sort by sequence or revision each group of events that share a subject and an `Incoming.counter`.

        A group is put back into the same positions of the list, so no other event moves.
        """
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
        """Name what became of the request, for the log and the totals. `ids` are those of its new events."""
        if self.refusal:
            return self.refusal.reason
        if self.events and not ids:
            return "duplicate"
        return "accepted"

    def note_bug(self, error: Exception) -> None:
        """Refuse an event because its provider's code raised. Only a batch's first such error is logged."""
        if not self._bug():
            logs.traceback("bug", error, settings().redact, source=self.source)
        self.refusals.append(Refusal("error", f"The receiver's own code raised {type(error).__name__} on reading it."))

    def _bug(self) -> Refusal | None:
        return next((refusal for refusal in self.refusals if refusal.reason == "error"), None)


def safe_headers(provider: Provider, delivery: Delivery) -> dict[str, str]:
    """Return the headers that may be stored and shown. A signature is never among them."""
    _, *providers_own = provider.header_names(delivery.source)
    sent = {name.lower(): delivery.header(name) for name in (*SAFE_HEADERS, *providers_own)}
    return {name: clip(value, 1000) for name, value in sent.items() if value}


def evidence(provider: Provider, delivery: Delivery) -> dict[str, object]:
    """Describe the checks of a delivery, for its page: the settings at the time, and what was signed.

    "signed" holds the text before the body, the body's size, and the text after it.
    """
    if not delivery.body:  # A backfilled event came in no request.
        return {}
    found: dict[str, object] = {"max_age": delivery.source.max_age, "secret_hint": secret_hint(delivery.source)}
    with suppress(Exception):  # A provider with a `verify` of its own need not say what it signs.
        message, _ = provider.signed_parts(delivery)
        before, body, after = message.partition(delivery.body)
        found["signed"] = [_shown(before), len(body), _shown(after)]
    return found


def secret_hint(source: Source) -> str:
    """Return twelve bits of the secret's hash: enough to notice that it has changed, and too few to find it by."""
    return digest(*source.secrets[:1])[:3]


def _shown(part: bytes) -> str:
    if not part:
        return ""
    return clip(settings().redact(as_text(part[:2000])), 500)
