"""How an event's last attempt ended, and an index of the subjects that a paused event owns"""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("events", sa.Column("outcome", sa.Text()))
    op.execute(
        "UPDATE events SET outcome = 'denied'"
        " WHERE state = 'pending' AND error LIKE '% answered 40_; check % and API_URL'"
    )
    paused = sa.text("paused_since IS NOT NULL")
    op.create_index(
        "events_paused", "events", ["subject", "paused_since", "id"], postgresql_where=paused, sqlite_where=paused
    )


def downgrade() -> None:
    op.execute("UPDATE events SET step = 'fetch' WHERE step IN ('blocked', 'throttled')")
    op.drop_index("events_paused", "events")
    op.drop_column("events", "outcome")
