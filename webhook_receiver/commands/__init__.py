"""For a provider's commands.py, whose `group` becomes `receiver <provider> ...`."""

from webhook_receiver.cli.common import (
    api_url_from_last_event,
    one_line,
    parse_since,
    print_table,
    say,
    source_name,
    source_option,
    with_app,
)
from webhook_receiver.commands.account import Account, dry_run_option, events_option, objects
from webhook_receiver.commands.subscribing import Step, Webhooks, carry_out, differences
from webhook_receiver.recovery.backfill import Found
from webhook_receiver.sources import prefix_of
from webhook_receiver.store.events import came_with_header, has_key

__all__ = [  # noqa: RUF022
    # Any command
    "with_app", "source_option", "source_name", "prefix_of", "say", "one_line", "print_table",
    # Calling the provider's API
    "Account", "objects", "api_url_from_last_event",
    # Subscriptions
    "Webhooks", "Step", "carry_out", "differences", "dry_run_option", "events_option",
    # Backfill
    "Found", "parse_since", "has_key", "came_with_header",
]  # fmt: skip
