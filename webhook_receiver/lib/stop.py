"""Whether this process has been asked to stop."""

import signal

SIGNALS = (signal.SIGTERM, signal.SIGINT)
# This is not a threading.Event, since a second signal could arrive while the first one's handler held its lock.
asked = False


def ask(*_: object) -> None:
    """Note that the process should stop. It can serve as a signal handler."""
    global asked
    asked = True


def on_signals(*more: signal.Signals) -> None:
    """Have SIGTERM, SIGINT and any further signals set `asked`, in place of ending the process."""
    for number in (*SIGNALS, *more):
        signal.signal(number, ask)
