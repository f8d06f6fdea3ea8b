"""/metrics. The numbers come from the database, so every process gives the same ones.

Every label is a name of ours or a status code. None is text that a sender chose.
"""

from collections.abc import Iterator

from flask import Blueprint, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app import queue
from app.lib import times
from app.models import STATES
from app.store import counts, events

bp = Blueprint("metrics", __name__)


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
            for key, number in sorted(counts.read(name).items()):
                counter.add_metric([key.provider, key.source, key.label], number)
            yield counter

        stored = GaugeMetricFamily("receiver_events", "Stored events", labels=["provider", "source", "state"])
        totals = counts.read("events")
        for provider, source in sorted(events.known_sources()):
            for state in STATES:
                stored.add_metric([provider, source, state], totals[counts.Count("events", provider, source, state)])
        yield stored

        oldest, workers = events.oldest_pending(), queue.live_workers()
        age = (times.now() - oldest).total_seconds() if oldest else 0
        yield GaugeMetricFamily("receiver_backlog_age_seconds", "Age of the oldest pending event", age)
        yield GaugeMetricFamily("receiver_workers", "Workers that are running", workers or 0)
        yield GaugeMetricFamily("receiver_redis_up", "1 if Redis answers", workers is not None)
