"""A Flask extension that verifies, stores, queues and fetches webhooks, and hands each to your code once.

    Receiver(app, db, providers=[acme], dashboard="/receiver")

    @on("acme", "order.*")
    def record_order(event):
        order = event.resource("order")

The names below are public, and so are these modules: `commands` and `sandbox`, for the files of those names
in a provider's folder; `standalone`, `dashboard` and `demo`, for an app that is nothing but a receiver;
`lib`; and `testing`.
"""

from webhook_receiver import inbox
from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.extension import Receiver
from webhook_receiver.fetching.api import Api, ApiError, url_of
from webhook_receiver.handlers import Event, Resource, on
from webhook_receiver.health import healthz
from webhook_receiver.jobs import Job
from webhook_receiver.lib.env import Env, SettingError
from webhook_receiver.provider import Provider
from webhook_receiver.sources import find_source, find_source_at, source_loader
from webhook_receiver.store.queues import queue
from webhook_receiver.store.rates import Paused
from webhook_receiver.values import Change, Delivery, Incoming, Json, Ref, Refusal, Resources, required

__all__ = [  # noqa: RUF022
    # Setting up
    "Receiver", "SettingError", "healthz", "settings", "source_loader",
    # Handlers
    "on", "Event", "Resource", "Job", "Paused", "queue",
    # Providers: receiving
    "Provider", "Delivery", "Incoming", "Change", "Refusal", "Source", "Env",
    "inbox", "find_source", "find_source_at", "required",
    # Providers: fetching
    "Resources", "Api", "ApiError", "Json", "Ref", "url_of",
]  # fmt: skip
