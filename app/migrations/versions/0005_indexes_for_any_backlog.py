"""Indexes that keep each query's cost flat at any backlog, and an outcome for format 2's unhandled events"""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

# Each index's columns and condition. Earlier releases work without those that are dropped.
ADDED = {
    "events_by_subject": ("subject provider source due_at id", "due_at IS NOT NULL AND subject IS NOT NULL"),
    "events_blocked": ("id", "step IN ('blocked', 'handle')"),
    "events_not_done": ("provider source state received_at id", "state <> 'done'"),
    "events_unhandled": ("outcome received_at id", "outcome = 'unhandled'"),
}
DROPPED = {
    "events_in_line": ("subject due_at id", "due_at IS NOT NULL AND subject IS NOT NULL"),
    "events_waiting": ("provider source held due_at id", "due_at IS NOT NULL"),
}


def upgrade() -> None:
    op.execute(
        "UPDATE events SET outcome = 'unhandled'"
        """ WHERE state = 'done' AND outcome IS NULL AND history LIKE '%"No handler matches this event."}_'"""
    )
    _replace(old=DROPPED, new=ADDED)


def downgrade() -> None:
    _replace(old=ADDED, new=DROPPED)


def _replace(old: dict[str, tuple[str, str]], new: dict[str, tuple[str, str]]) -> None:
    for name, (columns, where) in new.items():
        op.create_index(name, "events", columns.split(), postgresql_where=sa.text(where), sqlite_where=sa.text(where))
    for name in old:
        op.drop_index(name, "events")
