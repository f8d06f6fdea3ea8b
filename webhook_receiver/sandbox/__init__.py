"""Stand-ins for the providers. Production never imports this.

The sandbox.py in a provider's folder has its sample events (TYPES, TIMES, `sample`) and a blueprint `bp` that
serves its REST API, written with the names below. A provider without one is played by its own `example`.
"""

from webhook_receiver.sandbox.control import (
    EPOCH,
    happened,
    has_bearer,
    is_token,
    person,
    pick,
    state,
    trouble,
    unsubscribe,
)
from webhook_receiver.sandbox.samples import create_sandbox, restamp, sample, source_settings, stand_in, types

__all__ = [  # noqa: RUF022
    # For a sandbox.py
    "EPOCH", "happened", "has_bearer", "is_token", "person", "pick", "state", "trouble", "unsubscribe",
    # For the demo and tests
    "create_sandbox", "restamp", "sample", "source_settings", "stand_in", "types",
]  # fmt: skip
