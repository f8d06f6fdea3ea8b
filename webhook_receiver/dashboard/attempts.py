"""Arranges an event's history of attempts for its page."""

import re
from typing import Any

Attempt = dict[str, Any]  # One entry of an event's history, as worker/outcome.py stores it.

_FRAMES_THAT_CALL_A_HANDLER = re.compile(
    r"""
    (?<=Traceback\ \(most\ recent\ call\ last\):\n)
    (
        \ \ File\ ".*/worker/handle\.py",.*\n   # a frame of ours
        (\ {4}.*\n)*                            # and its lines of code,
    )+
    (?=\ \ File\ )                              # as long as another frame follows
    """,
    re.VERBOSE,
)


def last_failure(event: dict[str, Any]) -> Attempt | None:
    """Return the event's last attempt, if it failed. Once an attempt has succeeded, earlier errors are only history."""
    if event["history"] and event["history"][-1]["error"]:
        return event["history"][-1]
    return None


def fold(history: list[Attempt]) -> list[list[Attempt]]:
    """Group the attempts. An attempt that failed just as the one before it did joins that one's group."""
    groups: list[list[Attempt]] = []
    for attempt in history:
        if groups and _repeats(attempt, groups[-1][-1]):
            groups[-1].append(attempt)
        else:
            groups.append([attempt])
    return groups


def from_handlers_frame(traceback: str) -> str:
    """Drop the receiver's own frames from the top of a traceback. Earlier releases stored them."""
    return _FRAMES_THAT_CALL_A_HANDLER.sub("", traceback)


def _repeats(attempt: Attempt, previous: Attempt) -> bool:
    if not attempt["error"]:
        return False
    if attempt["number"] != previous["number"] + 1:  # A replay came between them, and began the count again.
        return False
    return all(attempt.get(field) == previous.get(field) for field in ("step", "error", "detail", "notes"))
