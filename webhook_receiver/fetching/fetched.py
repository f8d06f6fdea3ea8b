"""What fetching gave for one event."""

import time
from dataclasses import dataclass, field

from webhook_receiver.store.resources import Copy, Name, Tombstone
from webhook_receiver.tables import Row
from webhook_receiver.values import Json


@dataclass
class Fetched:
    event: Row
    superseded: bool = False
    copies: list[Copy] = field(default_factory=list)  # for its handlers, in the order that the provider named them
    error: BaseException | None = None
    calls: list[Json] = field(default_factory=list)  # as the event's history shows them
    notes: list[str] = field(default_factory=list)
    skipped: bool = False  # whether a call that no handler needs was left for the prefetch
    started: float = field(default_factory=time.monotonic)
    # To be stored
    new_copies: list[Copy] = field(default_factory=list)
    tombstones: list[Tombstone] = field(default_factory=list)
    forgotten: list[Name] = field(default_factory=list)
    places: dict[Name, int] = field(default_factory=dict)  # all that it names; -1 for what is only mentioned
