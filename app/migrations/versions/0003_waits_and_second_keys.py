"""Why an event waits, its second duplicate key and its own time; which events a copy serves; a refusal's URL"""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

COLUMNS = {
    "events": ("other_digest", "sent_at", "held", "paused_since", "pause_reason"),
    "resources": ("serves_up_to",),
    "rejections": ("url", "redacted"),
}


def upgrade() -> None:
    op.add_column("events", sa.Column("other_digest", sa.Text()))
    op.add_column("events", sa.Column("sent_at", sa.DateTime(timezone=True)))
    op.add_column("events", sa.Column("held", sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column("events", sa.Column("paused_since", sa.DateTime(timezone=True)))
    op.add_column("events", sa.Column("pause_reason", sa.Text()))
    op.add_column("resources", sa.Column("serves_up_to", sa.BigInteger()))
    op.add_column("rejections", sa.Column("url", sa.Text()))
    op.add_column("rejections", sa.Column("redacted", sa.Boolean(), nullable=False, server_default=sa.false()))
    waiting, keyed = sa.text("due_at IS NOT NULL"), sa.text("other_digest IS NOT NULL")
    op.create_index(
        "events_waiting",
        "events",
        ["provider", "source", "held", "due_at", "id"],
        postgresql_where=waiting,
        sqlite_where=waiting,
    )
    op.create_index(
        "events_once_more",
        "events",
        ["other_digest", "short_type"],
        unique=True,
        postgresql_where=keyed,
        sqlite_where=keyed,
    )


def downgrade() -> None:
    op.drop_index("events_once_more", "events")
    op.drop_index("events_waiting", "events")
    for table, names in COLUMNS.items():
        for name in names:
            op.drop_column(table, name)
