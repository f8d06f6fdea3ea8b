"""Whether this process has been asked to stop."""

import signal

SIGNALS = (signal.SIGTERM, signal.SIGINT)
asked = False  # not a threading.Event: a second signal could arrive while the first held its lock


def ask(*_: object) -> None:
    global asked
    asked = True


def on_signals(*more: signal.Signals) -> None:
    for number in (*SIGNALS, *more):
        signal.signal(number, ask)
