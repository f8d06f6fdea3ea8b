"""The dashboard and its metrics. These names let a standalone app add pages to it."""

from webhook_receiver.dashboard.auth import Sessions
from webhook_receiver.dashboard.mounting import add_page
from webhook_receiver.dashboard.rendering import page

__all__ = ["Sessions", "add_page", "page"]
