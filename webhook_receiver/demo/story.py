"""What `receiver --demo up` plays: each thing the receiver does, once, through real HTTP."""

import json
import time
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from webhook_receiver import sandbox
from webhook_receiver.config import JOBS, Source
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.lib.strict_json import dig, dig_text
from webhook_receiver.lib.text import as_text, clip
from webhook_receiver.provider import provider_of
from webhook_receiver.sandbox import sender
from webhook_receiver.store import events
from webhook_receiver.tables import Row

PREFETCH_SECONDS = 0.5  # The story waits this long for the worker to store what no handler needed.
PATIENCE = 20  # seconds, for a step's events to end


def play() -> Iterator[str]:
    """Yield one line for each step, written from what really happened."""
    every_source = list(settings().sources.values())
    sources = [source for source in every_source if sender.can_sign(provider_of(source), source)]
    good = [_webhook(source) for source in sources]
    since = times.now()
    yield from _good_events(good)
    yield from _jobs(since)
    for source in every_source:
        if source not in sources:
            yield _line("not sent", source, "only the provider has the key that signs its events")
    if not sources:
        return

    yield _line("duplicate", sources[0], f"{_post(good[0])}; no handler runs again")

    with_age_limit = [source for source in sources if source.max_age]
    if with_age_limit:
        yield _flawed_event(with_age_limit[0], "stale")
    another = sources[1] if len(sources) > 1 else sources[0]
    yield _flawed_event(another, "forged")

    for source in sources:
        if provider_of(source).batches:
            yield _batch(source)

    with_api = [source for source in sources if source.can_call_api]
    if with_api:
        yield _api_fails_once(with_api[0])


def _good_events(webhooks: list[sender.Webhook]) -> Iterator[str]:
    since = times.now()
    answers = [_post(webhook) for webhook in webhooks]
    _settled(events.Filter(since=since))
    time.sleep(PREFETCH_SECONDS)
    for webhook, answer in zip(webhooks, answers, strict=True):
        fate = _fate(events.Filter(provider=webhook.source.provider, since=since))
        yield _line("good", webhook.source, f"{answer}; {fate}")


def _jobs(since: datetime) -> Iterator[str]:
    """Say what became of each job that the handlers have enqueued."""
    for row in _settled(events.Filter(JOBS.provider, JOBS.name, since=since)):
        job = events.detail(row.id)
        if job:
            source = settings().sources[job["job_of"]["provider"], job["job_of"]["source"]]
            function = row.type.rpartition(".")[2]
            yield _line("job", source, f"{function}: stored with the handler's writes, run after them; {row.state}")


def _flawed_event(source: Source, flaw: str) -> str:
    return _line(flaw, source, _post(_webhook(source, flaw), genuine=False))


def _batch(source: Source) -> str:
    """Send five events in one request, the first of them twice."""
    since = times.now()
    batch = [sandbox.sample(source.provider) for _ in range(5)]
    body = provider_of(source).unparse([*batch, batch[0]])
    answer = _post(sender.prepare(source, "", body))
    rows = _settled(events.Filter(provider=source.provider, since=since))
    if rows and all(row.unhandled for row in rows):
        return _line("batch", source, f"{answer}; no handler matched")
    handled = sum(row.state == "done" for row in rows)
    return _line("batch", source, f"{answer}; {handled} handled")


def _api_fails_once(source: Source) -> str:
    _settled(events.Filter())  # Otherwise an earlier event's call could get the failure.
    since = times.now()
    sender.make_api_fail(source, 500, calls=1)
    answer = _post(_webhook(source))
    fate = _fate(events.Filter(provider=source.provider, since=since))
    sender.make_api_fail(source, 500, calls=0)  # If nothing called the API, the failure must not wait for the user.
    return _line("API fails", source, f"{answer}; {fate}")


def _webhook(source: Source, flaw: str | None = None) -> sender.Webhook:
    usual_type = sandbox.types(source.provider)[0]
    return sender.prepare(source, usual_type, sender.sample(source, flaw=flaw), flaw)


def _post(webhook: sender.Webhook, genuine: bool = True) -> str:
    """Send a webhook, and return the receiver's answer in a few words."""
    reply = sender.post(webhook, genuine=genuine)
    answer: Any = None
    if reply.headers.get("Content-Type") == "application/json":
        answer = json.loads(reply.body)
    if detail := dig_text(answer, "detail"):
        return f"{reply.status} refused: {detail}"
    if dig(answer, "accepted") is None:  # The provider's view has an answer of its own.
        return f"{reply.status} {clip(as_text(reply.body).strip(), 40)}".strip()
    return f"{reply.status} " + ", ".join(f"{name} {number}" for name, number in answer.items() if number)


def _settled(which: events.Filter) -> Sequence[Row]:
    """Wait for these events to end, for PATIENCE seconds at most, and return them, newest first."""
    deadline = time.monotonic() + PATIENCE
    while True:
        rows = events.page(which, 50)
        if all(row.state != "pending" for row in rows) or time.monotonic() > deadline:
            return rows
        time.sleep(0.1)


def _fate(which: events.Filter) -> str:
    """Wait for the newest of these events to end, and say what became of it."""
    rows = _settled(which)
    event = events.detail(rows[0].id) if rows else None
    if not event:
        return "nothing was stored"
    steps = _where_resources_came_from(event)
    failed_attempts = [attempt for attempt in event["history"] if attempt["error"]]
    if failed_attempts:
        steps.insert(0, f"{_what_failed(failed_attempts[-1])}, retried")
    return f"{event['type']}: {', '.join(steps)}; {event['state']}"


def _what_failed(attempt: dict[str, Any]) -> str:
    if attempt["step"] != "fetch":
        return "the handler failed"
    if attempt["calls"]:
        return f"API answered {attempt['calls'][-1]['status']}"
    return "the fetch failed"


def _where_resources_came_from(event: dict[str, Any]) -> list[str]:
    given = event["history"][-1].get("given", {}) if event["history"] else {}
    fetched = [type for type, origin in given.items() if origin == "api"]
    from_body = [type for type, origin in given.items() if origin == "body"]
    prefetched = [resource.type for resource in event["resources"] if resource.type not in given]
    steps = []
    if event["unhandled"]:
        steps.append("no handler matched")
    elif fetched:
        steps.append(f"fetched {' and '.join(fetched)} for the handler")
    else:
        steps.append("the handler needed no call")
    if from_body:
        steps.append(f"took {' and '.join(from_body)} from the body")
    if prefetched:
        steps.append(f"prefetched {' and '.join(prefetched)} afterwards")
    return steps


def _line(step: str, source: Source, outcome: str) -> str:
    return f"  {step:<10} {source.provider:<10} {outcome}"
