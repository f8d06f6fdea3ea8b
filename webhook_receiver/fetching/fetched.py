"""The result of fetching for one event."""

import time
from dataclasses import dataclass, field

from webhook_receiver.store.resources import Copy, Name, Tombstone
from webhook_receiver.tables import Row
from webhook_receiver.values import Json

MENTIONED = -1  # The position of a resource that an event names, but does not ask for.


@dataclass
class Fetched:
    """What fetching gave for one event. It is all that the handlers' side of the worker knows of the fetch."""

    event: Row
    started: float = field(default_factory=time.monotonic)
    error: BaseException | None = None  # why the fetch failed, if it did

    # For the event's handlers and its history.
    copies: list[Copy] = field(default_factory=list)  # in the order that the provider asked for them
    calls: list[Json] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    wants_prefetch: bool = False  # whether a call that no handler needs was left for the prefetch

    # For `fetch.save` to store.
    new_copies: list[Copy] = field(default_factory=list)
    tombstones: list[Tombstone] = field(default_factory=list)
    forgotten: list[Name] = field(default_factory=list)
    positions: dict[Name, int] = field(default_factory=dict)  # of every resource that the event names
