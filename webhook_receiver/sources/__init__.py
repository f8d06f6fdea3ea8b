"""Sources: those that the environment sets up, and those that the app loads from its own tables."""

from webhook_receiver.sources.environment import SOURCE_NAME, load_source, load_sources, prefix_of
from webhook_receiver.sources.loader import source_loader
from webhook_receiver.sources.lookup import find_source, find_source_at, is_in_doubt, problems, refresh

__all__ = [
    "SOURCE_NAME",
    "find_source",
    "find_source_at",
    "is_in_doubt",
    "load_source",
    "load_sources",
    "prefix_of",
    "problems",
    "refresh",
    "source_loader",
]
