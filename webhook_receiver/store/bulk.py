"""INSERT ... ON CONFLICT for any number of rows, on either database."""

import functools
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from webhook_receiver.tables import Row

Insert = postgresql.Insert | sqlite.Insert
OnConflict = Callable[[Insert], sa.Executable]


def insert(
    connection: sa.Connection, table: sa.Table, rows: list[dict[str, Any]], on_conflict: OnConflict
) -> list[Row]:
    """Insert the rows, and return whatever the statement returns. No two of them may update the same stored row.

    `on_conflict` adds the conflict clause. It is called once, and its statement is used again from then on.
    """
    if not rows:
        return []
    if len(rows) > 1 and connection.dialect.name == "postgresql":
        # Each column goes as one array, because psycopg takes longer over thousands of parameters than the server.
        names = tuple(rows[0])
        arrays = {f"each_{name}": [row[name] for row in rows] for name in names}
        result = connection.execute(_from_arrays(table, names, on_conflict), arrays)
    else:
        result = connection.execute(_from_rows(connection.dialect.name, table, on_conflict), rows)
    return list(result) if result.returns_rows else []


@functools.lru_cache
def _from_rows(dialect: str, table: sa.Table, on_conflict: OnConflict) -> sa.Executable:
    if dialect == "sqlite":
        return on_conflict(sqlite.insert(table))
    return on_conflict(postgresql.insert(table))


@functools.lru_cache
def _from_arrays(table: sa.Table, names: tuple[str, ...], on_conflict: OnConflict) -> sa.Executable:
    arrays = [sa.bindparam(f"each_{name}", type_=sa.ARRAY(table.c[name].type, dimensions=1)) for name in names]
    rows = sa.select(*map(sa.func.unnest, arrays))
    return on_conflict(postgresql.insert(table).from_select(names, rows))
