"""Many rows in one INSERT ... ON CONFLICT, by the quickest way that each database has.

Given a dict for each row, SQLAlchemy and psycopg take longer over them than the database
does, so several rows are passed on as a list for each column.
"""

import functools
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

from app.models import Row

Insert = postgresql.Insert | sqlite.Insert
Finish = Callable[[Insert], sa.Executable]


def insert(connection: sa.Connection, table: sa.Table, rows: list[dict[str, Any]], finish: Finish) -> list[Row]:
    """`finish` adds the conflict clause, with no parameters in it. No two of the rows may update the same one."""
    if len(rows) == 1:
        return _returned(connection.execute(_one_row(connection.dialect.name, table, finish), rows[0]))
    columns = {c.name: [row[c.name] for row in rows] for c in table.c if c.name in rows[0]}  # in the table's order
    if connection.dialect.name == "sqlite":
        return list(_into_sqlite(connection, table, columns, finish))
    arrays = {f"each_{name}": values for name, values in columns.items()}
    return _returned(connection.execute(_from_arrays(table, tuple(columns), finish), arrays))


def _returned(result: sa.CursorResult[Any]) -> list[Row]:
    return list(result) if result.returns_rows else []


@functools.cache
def _one_row(dialect: str, table: sa.Table, finish: Finish) -> Any:
    return finish(sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table))


# SQLite: the statement for one row, with its (?, ?, ...) repeated.


def _into_sqlite(
    connection: sa.Connection, table: sa.Table, columns: dict[str, list[Any]], finish: Finish
) -> Iterator[Row]:
    sql, one = _sqlite_text(table, tuple(columns), finish), f"({', '.join('?' * len(columns))})"
    rows = zip(*(_converted(table.c[name], columns[name], connection.dialect) for name in columns), strict=True)
    while page := list(islice(rows, 1000)):  # a statement takes at most 32,766 values
        repeated = sql.replace(one, ", ".join([one] * len(page)))
        yield from _returned(connection.exec_driver_sql(repeated, tuple(chain.from_iterable(page))))


@functools.cache
def _sqlite_text(table: sa.Table, names: tuple[str, ...], finish: Finish) -> str:
    return str(_one_row("sqlite", table, finish).compile(dialect=sqlite.dialect(), column_keys=list(names)))


def _converted(column: sa.ColumnElement[Any], values: list[Any], dialect: sa.Dialect) -> list[Any]:
    convert = column.type.dialect_impl(dialect).bind_processor(dialect)
    return list(map(convert, values)) if convert else values


# PostgreSQL: an array for each column.


@functools.cache
def _from_arrays(table: sa.Table, names: tuple[str, ...], finish: Finish) -> sa.Executable:
    arrays = [_Binary(f"each_{name}", None, sa.ARRAY(table.c[name].type, dimensions=1)) for name in names]
    return finish(postgresql.insert(table).from_select(names, sa.select(*map(sa.func.unnest, arrays))))


class _Binary(sa.BindParameter[Any]):
    """A parameter that psycopg sends in binary. Quoting an array as text takes longer than inserting it."""

    inherit_cache = True


@compiles(_Binary)
def _placeholder(parameter: _Binary, compiler: SQLCompiler, **options: Any) -> str:
    usual: str = compiler.visit_bindparam(parameter, **options)  # type: ignore[no-untyped-call]
    return usual.replace(")s", ")b")
