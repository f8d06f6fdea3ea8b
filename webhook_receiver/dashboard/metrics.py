"""/metrics. The numbers come from the database, so every process gives the same ones.

Every label is a name of ours or a status code. None is text that a sender chose.
"""

from collections.abc import Iterator

from flask import Blueprint, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.store import counts, events
from webhook_receiver.tables import STATES
from webhook_receiver.worker import liveness

bp = Blueprint("metrics", __name__)
REFUSALS = "missing_signature bad_signature stale future unreadable error too_large unsupported_encoding"
USUAL = {"deliveries": ("accepted", "duplicate", *REFUSALS.split()), "api_calls": ("200", "401", "403", "429", "none")}


@bp.get("/metrics")
def metrics() -> Response:
    return Response(generate_latest(_Totals()), content_type=CONTENT_TYPE_PLAIN_0_0_4)


class _Totals(Collector):
    def collect(self) -> Iterator[Metric]:
        for name, label, help in (
            ("deliveries", "outcome", "Webhook requests: accepted, duplicate, or the reason for refusal"),
            ("api_calls", "status", "Calls made to fetch resources; the status is none if no reply came"),
        ):
            counter = CounterMetricFamily(f"receiver_{name}", help, labels=["provider", "source", label])
            # A series must be there from the start, or its first rise cannot be seen.
            zeros = {counts.Count(name, *source, each): 0 for source in settings().sources for each in USUAL[name]}
            for key, number in sorted({**zeros, **counts.read(name)}.items()):
                counter.add_metric([key.provider, key.source, key.label], number)
            yield counter

        stored = GaugeMetricFamily("receiver_events", "Stored events", labels=["provider", "source", "state"])
        totals = counts.read("events")
        for provider, source in sorted(events.known_sources()):
            for state in STATES:
                stored.add_metric([provider, source, state], totals[counts.Count("events", provider, source, state)])
        yield stored

        help = "When the newest stored event was received; 0 if there is none"
        last = GaugeMetricFamily("receiver_last_event_timestamp_seconds", help, labels=["provider", "source"])
        for each in settings().sources.values():
            newest = events.latest(each)
            last.add_metric([each.provider, each.name], newest.received_at.timestamp() if newest else 0)
        yield last

        oldest, workers = events.oldest_pending(), liveness.workers()
        age = (times.now() - oldest).total_seconds() if oldest else 0
        yield GaugeMetricFamily("receiver_backlog_age_seconds", "Age of the oldest pending event", age)
        yield GaugeMetricFamily("receiver_workers", "Workers that are running", workers or 0)
        yield GaugeMetricFamily("receiver_redis_up", "1 if Redis answers", workers is not None)
        help = "Follow-up jobs that RQ keeps as failed"
        yield GaugeMetricFamily("receiver_follow_up_jobs_failed", help, liveness.failed_follow_ups())
