"""The database as a whole: its size, and the sequences that a move between servers can leave behind."""

import sqlalchemy as sa

from webhook_receiver.store.database import engine, on_postgresql, transaction
from webhook_receiver.tables import events, refusals

_MEND = """
SELECT setval(ids, highest)
FROM (SELECT CAST(pg_get_serial_sequence('{table}', 'id') AS regclass) AS ids, max(id) AS highest FROM {table}) AS found
WHERE highest > coalesce(pg_sequence_last_value(ids), 0)
"""


def mend_sequences() -> list[str]:
    """Tools that copy rows with their ids often leave the sequence at 1. Returns a sentence for each that was."""
    with transaction() as connection:
        return [
            f"The id sequence of {table.name} was behind its rows, so new ones could not be stored. It is mended."
            for table in ((events, refusals) if on_postgresql() else ())
            if connection.scalar(sa.text(_MEND.format(table=table.name)))
        ]


def size() -> int:
    """In bytes, with any other app's tables."""
    pages = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
    with engine().connect() as connection:
        return connection.scalar(sa.text("SELECT pg_database_size(current_database())" if on_postgresql() else pages))
