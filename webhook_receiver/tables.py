"""The receiver's tables. Each app has a set of its own, with that app's prefix and schema."""

from typing import Any, NamedTuple

import sqlalchemy as sa

from webhook_receiver.context import current, once_per_app, settings
from webhook_receiver.lib.columns import AnyJson, AnyText, BigId, UtcTime

Row = sa.Row[*tuple[Any, ...]]

STATES = ("pending", "done", "failed", "superseded")
DISCARDED = "discarded"  # A discarded event is hidden and emptied. Its row stays, so that a resend is a duplicate.

# Conditions of partial indexes. SQLite uses such an index only for a query that repeats its condition as written.
VISIBLE = f"state <> '{DISCARDED}'"
IS_NOT_DONE = "state <> 'done'"
IS_UNHANDLED = "outcome = 'unhandled'"
# Releases before migration 0003 wrote a step "handle". Those events are freed as blocked ones are.
IS_BLOCKED = "step IN ('blocked', 'handle')"

# The default is given as SQL. Given as "", Alembic would find it changed on SQLite at every comparison.
_EMPTY = sa.text("''")


class Tables(NamedTuple):
    """One app's tables. docs/architecture.md says what each holds."""

    events: sa.Table
    resources: sa.Table
    event_resources: sa.Table
    refusals: sa.Table
    counts: sa.Table


@once_per_app
def tables() -> Tables:
    """Return the tables that the receiver's own statements use, for the current app."""
    metadata = sa.MetaData(schema=current().db.metadata.schema)
    return define(metadata, settings().table_prefix)


def add_to(metadata: sa.MetaData, prefix: str) -> None:
    """Describe the tables to the app's migrations and to create_all().

    Our own column types are replaced by the plain ones under them, so that a migration needs no import of ours.
    """
    if any(table.name == f"{prefix}event_resources" for table in metadata.tables.values()):
        return  # An app factory may run many times with one `db`.
    for table in define(metadata, prefix):
        for column in table.columns:
            if isinstance(column.type, sa.TypeDecorator):
                column.type = column.type.impl_instance


def define(metadata: sa.MetaData, prefix: str) -> Tables:
    """Define the tables in this metadata, with the prefix on the name of each table and index."""

    def index(name: str, *columns: str, where: str = "", unique: bool = False) -> sa.Index:
        partial: dict[str, Any] = {}
        if where:
            partial = {"postgresql_where": sa.text(where), "sqlite_where": sa.text(where)}
        return sa.Index(prefix + name, *columns, unique=unique, **partial)

    events = sa.Table(
        f"{prefix}events",
        metadata,
        sa.Column("id", BigId, primary_key=True),
        sa.Column("provider", sa.Text, nullable=False),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("type", AnyText, nullable=False),
        sa.Column("short_type", AnyText, nullable=False),  # the type, cut to fit an index
        sa.Column("key", AnyText, nullable=False),
        sa.Column("digest", sa.Text),  # a hash of provider, source and key; NULL once the key no longer counts
        sa.Column("other_digest", sa.Text),  # a hash of the second key, made in the same way
        sa.Column("subject", AnyText),  # what the event is about; events that share it run one at a time
        sa.Column("revision", sa.BigInteger),  # a higher one for the same subject supersedes this event
        sa.Column("test", sa.Boolean, nullable=False),
        sa.Column("received_at", UtcTime, nullable=False),
        sa.Column("sent_at", UtcTime),  # the time that its age was judged by
        # When the event last came due. A copy that was fetched earlier is too old for it, and retention counts from
        # it. While the event is claimed or paused, this also keeps its place in line.
        sa.Column("fresh_after", UtcTime, nullable=False),
        # From here to `history`, only store/states.py writes. It says what the columns mean together.
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False, server_default="0"),
        sa.Column("error", AnyText),
        sa.Column("outcome", sa.Text),  # how its last attempt ended, if that matters later
        sa.Column("step", sa.Text),  # which line it is in, while it is pending
        sa.Column("due_at", UtcTime),  # when it may run, which is also its place in line
        sa.Column("claim", sa.Text),
        sa.Column("lease_until", UtcTime),
        sa.Column("held", sa.Boolean, nullable=False, server_default="0"),  # only the release of migration 0003 uses it
        sa.Column("paused_since", UtcTime),  # when this attempt was first told to wait
        sa.Column("pause_reason", AnyText),  # or, once it is discarded while it runs, the claim that it had
        sa.Column("calls", AnyJson),  # the API calls of the attempt in progress
        sa.Column("history", sa.Text, nullable=False, server_default=_EMPTY),  # a line of JSON for each attempt
        sa.Column("body", sa.LargeBinary, nullable=False),  # as sent; from a batch, this event's part
        sa.Column("origin", sa.Text, nullable=False),  # JSON: how it was verified, and the safe headers
        index("events_once", "digest", unique=True),
        index("events_once_more", "other_digest", "short_type", where="other_digest IS NOT NULL", unique=True),
        # For workers.
        index("events_due", "step", "provider", "source", "due_at", "id", where="due_at IS NOT NULL"),
        index(
            "events_by_subject",
            "subject",
            "provider",
            "source",
            "due_at",
            "id",
            where="due_at IS NOT NULL AND subject IS NOT NULL",
        ),
        index("events_blocked", "id", where=IS_BLOCKED),
        index("events_claimed", "subject", "lease_until", "id", where="lease_until IS NOT NULL"),
        index("events_paused", "subject", "paused_since", "id", where="paused_since IS NOT NULL"),
        index("events_handled", "subject", "revision", where="step IS NULL AND revision IS NOT NULL"),
        # For workers from before migration 0003, which run on these tables during a deploy and after a rollback.
        index(
            "events_one_handler",
            "subject",
            "provider",
            "source",
            where="step = 'handle' AND lease_until IS NOT NULL",
            unique=True,
        ),
        # For lists and retention. A worker's queries do not say VISIBLE, so a planner cannot pick these for them.
        index("events_by_time", "received_at", "id", where=VISIBLE),
        index("events_by_source", "provider", "source", "received_at", "id", where=VISIBLE),
        index("events_by_type", "short_type", "received_at", "id", where=VISIBLE),
        index("events_not_done", "provider", "source", "state", "received_at", "id", where=IS_NOT_DONE),
        index("events_unhandled", "outcome", "received_at", "id", where=IS_UNHANDLED),
        index("events_by_state", "state", "received_at", "id"),
        sqlite_autoincrement=True,  # an id in a log must never come to mean another event
    )

    resources = sa.Table(
        f"{prefix}resources",
        metadata,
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
        sa.Column("deleted", sa.Text, nullable=False, server_default=_EMPTY),
        sa.Column("created", sa.Text, nullable=False, server_default=_EMPTY),
        sa.Column("touched_at", UtcTime, nullable=False),
        sa.Column("file", sa.LargeBinary),
        index("ix_resources_touched_at", "touched_at"),
        index("resources_owned", "owner", where="owner IS NOT NULL"),
    )

    event_resources = sa.Table(
        f"{prefix}event_resources",
        metadata,
        sa.Column("event_id", BigId, primary_key=True),
        sa.Column("resource_key", sa.Text, primary_key=True),
        sa.Column("resource_id", AnyText, nullable=False),  # shortened, for searching
        sa.Column("position", sa.Integer, nullable=False),  # -1 for one that is only mentioned
        sa.ForeignKeyConstraint(["event_id"], [events.c.id], ondelete="CASCADE"),
        index("ix_event_resources_resource_key", "resource_key"),
        index("ix_event_resources_resource_id", "resource_id"),
    )

    refusals = sa.Table(
        f"{prefix}rejections",
        metadata,
        sa.Column("id", BigId, primary_key=True),
        sa.Column("fingerprint", sa.Text, nullable=False, unique=True),
        sa.Column("provider", sa.Text, nullable=False),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("detail", AnyText, nullable=False),
        sa.Column("signed", sa.Boolean, nullable=False),
        sa.Column("size", sa.Integer, nullable=False),  # the bytes that are kept
        sa.Column("seen", sa.BigInteger, nullable=False),  # how many times the same request came
        sa.Column("received_at", UtcTime, nullable=False),
        sa.Column("last_at", UtcTime, nullable=False),
        sa.Column("headers", AnyJson, nullable=False),
        sa.Column("url", AnyText),
        sa.Column("body", sa.LargeBinary),  # NULL if it was too large to keep, or has been erased
        sa.Column("redacted", sa.Boolean, nullable=False, server_default="0"),  # part of the body was erased
        index("ix_rejections_signed", "signed"),
        index("ix_rejections_last_at", "last_at"),
        sqlite_autoincrement=True,
    )

    counts = sa.Table(
        f"{prefix}counts",
        metadata,
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("provider", sa.Text, primary_key=True),
        sa.Column("source", sa.Text, primary_key=True),
        sa.Column("label", sa.Text, primary_key=True),
        sa.Column("minute", sa.Integer, primary_key=True),  # since 1970; 0 for totals that no chart shows
        sa.Column("writer", sa.Text, primary_key=True),  # each process adds to rows of its own
        sa.Column("value", sa.BigInteger, nullable=False),
    )
    return Tables(events, resources, event_resources, refusals, counts)
