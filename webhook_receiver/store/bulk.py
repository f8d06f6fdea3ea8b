"""INSERT ... ON CONFLICT for any number of rows, on either database."""

import functools
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from webhook_receiver.tables import Row

Insert = postgresql.Insert | sqlite.Insert
Finish = Callable[[Insert], sa.Executable]


def insert(connection: sa.Connection, table: sa.Table, rows: list[dict[str, Any]], finish: Finish) -> list[Row]:
    """`finish` adds the conflict clause. No two of the rows may update the same one."""
    if not rows:
        return []
    if len(rows) > 1 and connection.dialect.name == "postgresql":
        # An array for each column: psycopg takes longer over thousands of parameters than the database does.
        arrays = {f"each_{name}": [row[name] for row in rows] for name in rows[0]}
        result = connection.execute(_from_arrays(table, tuple(rows[0]), finish), arrays)
    else:
        result = connection.execute(_from_rows(connection.dialect.name, table, finish), rows)
    return list(result) if result.returns_rows else []


@functools.cache
def _from_rows(dialect: str, table: sa.Table, finish: Finish) -> sa.Executable:
    return finish(sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table))


@functools.cache
def _from_arrays(table: sa.Table, names: tuple[str, ...], finish: Finish) -> sa.Executable:
    arrays = [sa.bindparam(f"each_{name}", type_=sa.ARRAY(table.c[name].type, dimensions=1)) for name in names]
    return finish(postgresql.insert(table).from_select(names, sa.select(*map(sa.func.unnest, arrays))))
