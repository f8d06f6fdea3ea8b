"""What `receiver --demo up` plays: each thing the receiver does, once, through real HTTP."""

import json
import time
from collections.abc import Iterator
from typing import Any

from webhook_receiver import sandbox
from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.lib.strict_json import dig, dig_text
from webhook_receiver.lib.text import as_text, clip
from webhook_receiver.provider import provider_of
from webhook_receiver.sandbox import sender
from webhook_receiver.store import events

PREFETCH_SECONDS = 0.5  # for it to store what no handler needed; a line names only what it has by then


def play() -> Iterator[str]:
    """One line for each step, written from what really happened."""
    sources = [source for source in settings().sources.values() if sender.can_sign(provider_of(source), source)]
    since = times.now()
    first = list(map(_webhook, sources))
    answers = list(map(_post, first))
    _settled(events.Filter(since=since))
    time.sleep(PREFETCH_SECONDS)
    for source, answer in zip(sources, answers, strict=True):
        yield _line("good", source, f"{answer}; {_fate(events.Filter(provider=source.provider, since=since))}")
    for source in (source for source in settings().sources.values() if source not in sources):
        yield _line("not sent", source, "only the provider has the key that signs its events")
    if not sources:
        return

    yield _line("duplicate", sources[0], f"{_post(first[0])}; no handler runs again")
    for flaw, fit in (("stale", [source for source in sources if source.max_age]), ("forged", sources[1:] or sources)):
        for source in fit[:1]:
            yield _line(flaw, source, _post(_webhook(source, flaw), genuine=False))

    for source in (source for source in sources if provider_of(source).batches):
        since, batch = times.now(), [sandbox.sample(source.provider) for _ in range(5)]
        answer = _post(sender.prepare(source, "", provider_of(source).unparse([*batch, batch[0]])))
        done = sum(row.state == "done" for row in _settled(events.Filter(provider=source.provider, since=since)))
        yield _line("batch", source, f"{answer}; {done} handled")

    if source_with_api := next((source for source in sources if source.can_call_api), None):
        _settled(events.Filter())
        since, source = times.now(), source_with_api
        sender.make_api_fail(source, 500, calls=1)
        answer = _post(_webhook(source))
        yield _line("API fails", source, f"{answer}; {_fate(events.Filter(provider=source.provider, since=since))}")


def _webhook(source: Source, flaw: str | None = None) -> sender.Webhook:
    return sender.prepare(source, sandbox.types(source.provider)[0], sender.sample(source, flaw=flaw), flaw)


def _post(webhook: sender.Webhook, genuine: bool = True) -> str:
    reply = sender.post(webhook, genuine=genuine)
    answer: Any = json.loads(reply.body) if reply.headers.get("Content-Type") == "application/json" else None
    if detail := dig_text(answer, "detail"):
        return f"{reply.status} refused: {detail}"
    if dig(answer, "accepted") is None:  # its view has an answer of its own
        return f"{reply.status} {clip(as_text(reply.body).strip(), 40) if reply.body else ''}".strip()
    return f"{reply.status} " + ", ".join(f"{name} {number}" for name, number in answer.items() if number)


def _settled(which: events.Filter) -> list[Any]:
    deadline = time.monotonic() + 20
    while any(row.state == "pending" for row in events.page(which, 50)) and time.monotonic() < deadline:
        time.sleep(0.1)
    return list(events.page(which, 50))


def _fate(which: events.Filter) -> str:
    if not (rows := _settled(which)) or not (event := events.detail(rows[0].id)):
        return "nothing was stored"
    statuses = [call["status"] for attempt in event["history"] if attempt["error"] for call in attempt["calls"]]
    retried = f"API answered {statuses[-1]}, retried, " if statuses else ""
    given = event["history"][-1].get("given", {}) if event["history"] else {}
    kinds = {
        "fetched {} for the handler": [type for type, origin in given.items() if origin == "api"],
        "took {} from the body": [type for type, origin in given.items() if origin == "body"],
        "prefetched {} afterwards": [each.type for each in event["resources"] if each.type not in given],
    }
    parts = [words.format(" and ".join(types)) for words, types in kinds.items() if types]
    parts = parts if "api" in given.values() else ["the handler needed no call", *parts]
    return f"{event['type']}: {retried}{', '.join(parts)}; {event['state']}"


def _line(step: str, source: Source, outcome: str) -> str:
    return f"  {step:<10} {source.provider:<10} {outcome}"
