"""Serves /metrics. The numbers come from the database, so every process gives the same ones.

Every label is a name of ours or a status code. None is text that a sender chose.
"""

from collections.abc import Iterator

from flask import Blueprint, Response
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from webhook_receiver.config import JOBS
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.store import counts, events, jobs, queues
from webhook_receiver.tables import STATES
from webhook_receiver.worker import liveness

bp = Blueprint("metrics", __name__)

# Each source has a series for these labels from the start, since Prometheus cannot see a new series' first rise.
USUAL_LABELS = {
    "deliveries": (
        "accepted",
        "duplicate",
        "missing_signature",
        "bad_signature",
        "stale",
        "future",
        "unreadable",
        "error",
        "too_large",
        "unsupported_encoding",
    ),
    "api_calls": ("200", "401", "403", "429", "none"),
}


@bp.get("/metrics")
def metrics() -> Response:
    """Return every metric, in Prometheus's text format."""
    return Response(generate_latest(_Totals()), content_type="text/plain; version=0.0.4; charset=utf-8")


class _Totals(Collector):
    def collect(self) -> Iterator[Metric]:
        yield _counter("deliveries", "outcome", "Webhook requests: accepted, duplicate, or the reason for refusal")
        yield _counter("api_calls", "status", "Calls made to fetch resources; the status is none if no reply came")
        yield _stored_events()
        yield _last_events()
        yield GaugeMetricFamily("receiver_backlog_age_seconds", "Age of the oldest pending event", _backlog_age())
        workers = liveness.workers()
        yield GaugeMetricFamily("receiver_workers", "Workers that are running", workers or 0)
        yield GaugeMetricFamily("receiver_redis_up", "1 if Redis answers", workers is not None)
        yield GaugeMetricFamily("receiver_jobs_delayed", "Jobs whose delay has not ended", jobs.count_delayed())
        failed = queues.count_failed_follow_ups()
        yield GaugeMetricFamily("receiver_follow_up_jobs_failed", "Follow-ups that RQ keeps as failed", failed)


def _counter(name: str, label_name: str, help: str) -> Metric:
    """Make a counter from the running totals of this name."""
    totals = counts.read(name)
    for provider, source in settings().sources:
        for label in USUAL_LABELS[name]:
            totals.setdefault(counts.Count(name, provider, source, label), 0)
    counter = CounterMetricFamily(f"receiver_{name}", help, labels=["provider", "source", label_name])
    for key, number in sorted(totals.items()):
        counter.add_metric([key.provider, key.source, key.label], number)
    return counter


def _stored_events() -> Metric:
    gauge = GaugeMetricFamily("receiver_events", "Stored events", labels=["provider", "source", "state"])
    totals = events.totals()
    for provider, source in sorted({*events.known_sources(), JOBS.key}):
        for state in STATES:
            gauge.add_metric([provider, source, state], totals[counts.Count("events", provider, source, state)])
    return gauge


def _last_events() -> Metric:
    help = "When the newest stored event was received; 0 if there is none"
    gauge = GaugeMetricFamily("receiver_last_event_timestamp_seconds", help, labels=["provider", "source"])
    last_received = events.last_received()
    for provider, source in settings().sources:
        moment = last_received.get((provider, source))
        gauge.add_metric([provider, source], moment.timestamp() if moment else 0)
    return gauge


def _backlog_age() -> float:
    oldest = events.oldest_pending()
    if not oldest:
        return 0
    return (times.now() - oldest).total_seconds()
