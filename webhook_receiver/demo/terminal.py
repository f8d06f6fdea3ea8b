"""What the demo's worker shows in the terminal: a handler's prints and errors, and none of the receiver's log."""

import logging
from pathlib import Path

from webhook_receiver.cli import user_code
from webhook_receiver.cli.common import say
from webhook_receiver.context import settings
from webhook_receiver.lib import logs
from webhook_receiver.lib.text import clip


def show_only_handlers(log: Path) -> None:
    """Send this process's log to a file, and print a summary of each exception that it reports."""
    logs.send_to(log)
    logs.exceptions.addHandler(_Summaries())


class _Summaries(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info and record.exc_info[1]:
            summary = settings().redact(user_code.summary(record.exc_info[1]))
            say(f"Error in {record.getMessage()}\n{clip(summary, 1000)}", err=True)
