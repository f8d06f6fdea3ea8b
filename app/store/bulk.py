"""Many rows in one INSERT ... ON CONFLICT, by the quickest way that each database has."""

import functools
import json
from collections.abc import Callable
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from app.lib.columns import AnyJson, AnyText

Insert = postgresql.Insert | sqlite.Insert


def insert(
    connection: sa.Connection, table: sa.Table, rows: list[dict[str, Any]], finish: Callable[[Insert], sa.Executable]
) -> sa.CursorResult[Any]:
    """`finish` adds the conflict clause. No two of the rows may update the same one."""
    if connection.dialect.name == "sqlite" or len(rows) == 1:
        return connection.execute(_plain(connection.dialect.name, table, finish), rows)
    # psycopg spends longer on thousands of parameters than PostgreSQL does on the rows, so send one.
    escaped = [(name, kind) for name in rows[0] if isinstance(kind := table.c[name].type, AnyText | AnyJson)]
    rows = [
        row | {name: kind.process_bind_param(row[name], connection.dialect) for name, kind in escaped} for row in rows
    ]
    return connection.execute(_from_json(table, tuple(rows[0]), finish), {"rows": json.dumps(rows, default=_as_text)})


@functools.cache
def _plain(dialect: str, table: sa.Table, finish: Callable[[Insert], sa.Executable]) -> sa.Executable:
    return finish(sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table))


@functools.cache
def _from_json(table: sa.Table, names: tuple[str, ...], finish: Callable[[Insert], sa.Executable]) -> sa.Executable:
    rows = sa.text(f"json_populate_recordset(NULL::{table.name}, CAST(:rows AS json))")
    return finish(postgresql.insert(table).from_select(names, sa.select(*map(sa.column, names)).select_from(rows)))


def _as_text(value: bytes | datetime) -> str:
    return "\\x" + value.hex() if isinstance(value, bytes) else value.isoformat()
