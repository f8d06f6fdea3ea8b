"""The database as a whole: its size, and the id sequences that a move between servers can leave behind."""

import sqlalchemy as sa

from webhook_receiver.store.database import engine, on_postgresql, transaction
from webhook_receiver.tables import tables


def mend_sequences() -> list[str]:
    """Move each id sequence past its table's rows, and return a sentence for each one that was behind.

    Tools that copy rows with their ids often leave the sequence at 1.
    """
    if not on_postgresql():
        return []
    mended = []
    with transaction() as connection:
        for table in (tables().events, tables().refusals):
            name = connection.dialect.identifier_preparer.format_table(table)
            mend = sa.text(f"""
                SELECT setval(ids, highest)
                FROM (SELECT CAST(pg_get_serial_sequence(:name, 'id') AS regclass) AS ids, max(id) AS highest
                      FROM {name}) AS found
                WHERE highest > coalesce(pg_sequence_last_value(ids), 0)
            """)
            if connection.scalar(mend, {"name": name}):
                mended.append(table.name)
    return [
        f"The id sequence of {name} was behind its rows, so new ones could not be stored. It is mended."
        for name in mended
    ]


def size() -> int:
    """Return the database's size in bytes, with any other app's tables."""
    if on_postgresql():
        query = "SELECT pg_database_size(current_database())"
    else:
        query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
    with engine().connect() as connection:
        return connection.scalar(sa.text(query))
