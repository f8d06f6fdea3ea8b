"""The receiver's tables."""

from typing import Any

import sqlalchemy as sa
from flask import current_app, has_app_context
from sqlalchemy.sql import quoted_name

from webhook_receiver.context import KEY
from webhook_receiver.lib.columns import AnyJson, AnyText, BigId, UtcTime

Row = sa.Row[*tuple[Any, ...]]

STATES = ("pending", "done", "failed", "superseded")
DISCARDED = "discarded"  # hidden and emptied; the row stays so that a resend is still a duplicate
VISIBLE = f"state <> '{DISCARDED}'"


_metadata = sa.MetaData()


class _Table(sa.Table):
    """Statements are built once, on import, and each app's engine compiles them with that app's prefix."""

    inherit_cache = True

    @property
    def name(self) -> quoted_name:
        ours = current_app.extensions.get(KEY) if has_app_context() else None
        return quoted_name((ours.settings.table_prefix if ours else "") + self.fullname, None)

    @name.setter
    def name(self, name: str) -> None:
        self.fullname = name


def _partial_index(name: str, *columns: str, where: str, unique: bool = False) -> sa.Index:
    return sa.Index(name, *columns, unique=unique, postgresql_where=sa.text(where), sqlite_where=sa.text(where))


events = _Table(
    "events",
    _metadata,
    sa.Column("id", BigId, primary_key=True),
    sa.Column("provider", sa.Text, nullable=False),
    sa.Column("source", sa.Text, nullable=False),
    sa.Column("type", AnyText, nullable=False),
    sa.Column("short_type", AnyText, nullable=False),  # a type can be too long for an index
    sa.Column("key", AnyText, nullable=False),
    sa.Column("digest", sa.Text),  # of provider, source and key; cleared when a duplicate window closes
    sa.Column("other_digest", sa.Text),  # the same, of a second key
    sa.Column("subject", AnyText),  # the id of the main resource; events that share it run one at a time
    sa.Column("revision", sa.BigInteger),  # a higher one for the same subject supersedes this event
    sa.Column("test", sa.Boolean, nullable=False),
    sa.Column("received_at", UtcTime, nullable=False),
    sa.Column("sent_at", UtcTime),  # the time that its age was judged by
    sa.Column("fresh_after", UtcTime, nullable=False),  # when it last came due: no earlier fetch will do
    # From here to `history`, only store/states.py writes. It says what the columns mean together.
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("attempts", sa.Integer, nullable=False, server_default="0"),
    sa.Column("error", AnyText),
    sa.Column("outcome", sa.Text),  # of its last attempt, where that matters later
    sa.Column("step", sa.Text),  # which line it is in, while it is pending
    sa.Column("due_at", UtcTime),  # also its place in line
    sa.Column("claim", sa.Text),
    sa.Column("lease_until", UtcTime),
    sa.Column("held", sa.Boolean, nullable=False, server_default="0"),  # only for the release before
    sa.Column("paused_since", UtcTime),  # when this attempt was first told to wait
    sa.Column("pause_reason", AnyText),
    sa.Column("calls", AnyJson),  # the API calls of the attempt in progress
    sa.Column("history", sa.Text, nullable=False, server_default=""),  # a line of JSON for each attempt
    sa.Column("body", sa.LargeBinary, nullable=False),  # as sent; from a batch, this event's part
    sa.Column("origin", sa.Text, nullable=False),  # JSON: how it was verified, and the safe headers
    sa.Index("events_once", "digest", unique=True),
    _partial_index("events_once_more", "other_digest", "short_type", where="other_digest IS NOT NULL", unique=True),
    # For workers.
    _partial_index("events_due", "step", "provider", "source", "due_at", "id", where="due_at IS NOT NULL"),
    _partial_index("events_in_line", "subject", "due_at", "id", where="due_at IS NOT NULL AND subject IS NOT NULL"),
    _partial_index("events_claimed", "subject", "lease_until", "id", where="lease_until IS NOT NULL"),
    _partial_index("events_paused", "subject", "paused_since", "id", where="paused_since IS NOT NULL"),
    _partial_index("events_handled", "subject", "revision", where="step IS NULL AND revision IS NOT NULL"),
    # For the workers of earlier releases, which run on these tables during a deploy and after a rollback.
    _partial_index("events_waiting", "provider", "source", "held", "due_at", "id", where="due_at IS NOT NULL"),
    _partial_index(
        "events_one_handler",
        *("subject", "provider", "source"),
        where="step = 'handle' AND lease_until IS NOT NULL",
        unique=True,
    ),
    # For lists and retention. Workers' queries do not say VISIBLE, so no planner can pick these for them.
    _partial_index("events_by_time", "received_at", "id", where=VISIBLE),
    _partial_index("events_by_source", "provider", "source", "received_at", "id", where=VISIBLE),
    _partial_index("events_by_type", "short_type", "received_at", "id", where=VISIBLE),
    sa.Index("events_by_state", "state", "received_at", "id"),
    sqlite_autoincrement=True,  # an id in a log must never come to mean another event
)

resources = _Table(
    "resources",
    _metadata,
    sa.Column("key", sa.Text, primary_key=True),  # a digest of the next four
    sa.Column("provider", sa.Text, nullable=False),
    sa.Column("source", sa.Text, nullable=False),
    sa.Column("type", AnyText, nullable=False),
    sa.Column("id", AnyText, nullable=False),
    sa.Column("data", AnyJson),  # NULL once erased
    sa.Column("as_of", UtcTime),  # when the fetch began, or when `receiver erase` emptied it
    sa.Column("serves_up_to", sa.BigInteger),  # the newest event before the fetch; NULL for a copy from a body
    sa.Column("owner", sa.Text),  # the key of a resource that this one is erased with
    # The newest delete and the newest create, as sortable text. It is gone while deleted > created.
    sa.Column("deleted", sa.Text, nullable=False, server_default=""),
    sa.Column("created", sa.Text, nullable=False, server_default=""),
    sa.Column("touched_at", UtcTime, nullable=False, index=True),
    sa.Column("file", sa.LargeBinary),
    _partial_index("resources_owned", "owner", where="owner IS NOT NULL"),
)

event_resources = _Table(
    "event_resources",
    _metadata,
    sa.Column("event_id", BigId, primary_key=True),
    sa.Column("resource_key", sa.Text, primary_key=True, index=True),
    sa.Column("resource_id", AnyText, nullable=False, index=True),  # shortened, for searching
    sa.Column("position", sa.Integer, nullable=False),  # -1 for one that is only mentioned
)

refusals = _Table(
    "rejections",
    _metadata,
    sa.Column("id", BigId, primary_key=True),
    sa.Column("fingerprint", sa.Text, nullable=False, unique=True),
    sa.Column("provider", sa.Text, nullable=False),
    sa.Column("source", sa.Text, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
    sa.Column("detail", AnyText, nullable=False),
    sa.Column("signed", sa.Boolean, nullable=False, index=True),
    sa.Column("size", sa.Integer, nullable=False),  # of what is kept
    sa.Column("seen", sa.BigInteger, nullable=False),  # how many times
    sa.Column("received_at", UtcTime, nullable=False),
    sa.Column("last_at", UtcTime, nullable=False, index=True),
    sa.Column("headers", AnyJson, nullable=False),
    sa.Column("url", AnyText),
    sa.Column("body", sa.LargeBinary),  # NULL if it was too large to keep, or has been erased
    sa.Column("redacted", sa.Boolean, nullable=False, server_default="0"),  # so its signature no longer fits
    sqlite_autoincrement=True,
)

counts = _Table(
    "counts",
    _metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("provider", sa.Text, primary_key=True),
    sa.Column("source", sa.Text, primary_key=True),
    sa.Column("label", sa.Text, primary_key=True),
    sa.Column("minute", sa.Integer, primary_key=True),  # since 1970; 0 for whatever has no minute, or an old one
    sa.Column("writer", sa.Text, primary_key=True),  # each process adds to rows of its own
    sa.Column("value", sa.BigInteger, nullable=False),
)


def add_to(metadata: sa.MetaData, prefix: str) -> None:
    """Describe the tables to the app's migrations and to create_all(), in types that need no import."""
    for name, table in _metadata.tables.items():
        if prefix + name in metadata.tables:  # an app factory may run many times
            continue
        columns = [
            sa.Column(
                column.name,
                column.type.impl if isinstance(column.type, sa.TypeDecorator) else column.type,
                primary_key=column.primary_key,
                nullable=column.nullable,
                unique=column.unique,
                server_default=getattr(column.server_default, "arg", None),
            )
            for column in table.c
        ]
        indexes = [
            sa.Index(f"{prefix}{index.name}", *index.columns.keys(), unique=index.unique, **index.dialect_kwargs)
            for index in table.indexes
        ]
        copy = sa.Table(prefix + name, metadata, *columns, *indexes, **table.dialect_kwargs)
        if table is event_resources:
            copy.append_constraint(sa.ForeignKeyConstraint(["event_id"], [f"{prefix}events.id"], ondelete="CASCADE"))
