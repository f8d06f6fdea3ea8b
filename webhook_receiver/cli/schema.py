"""Finds what a host's database lacks of the receiver's tables. The host migrates them, so it may have missed a step."""

from dataclasses import dataclass, field

import sqlalchemy as sa

from webhook_receiver.context import current
from webhook_receiver.store.database import engine
from webhook_receiver.tables import tables


@dataclass
class Missing:
    """The names of what the receiver defines and the database does not have."""

    tables: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)  # Each as table.column.
    unique_indexes: list[str] = field(default_factory=list)  # The receiver cannot work without these.
    indexes: list[str] = field(default_factory=list)  # Without these, it is only slower.


def missing() -> Missing:
    """Compare the database with the receiver's tables."""
    found = Missing()
    inspector = sa.inspect(engine())
    for ours in tables():
        table = current().db.metadata.tables[ours.key]  # The host's naming convention may have renamed its indexes.
        if not inspector.has_table(table.name, table.schema):
            found.tables.append(table.name)
            continue
        columns = {column["name"] for column in inspector.get_columns(table.name, table.schema)}
        indexes = {index["name"] for index in inspector.get_indexes(table.name, table.schema)}
        found.columns += [f"{table.name}.{column.name}" for column in table.columns if column.name not in columns]
        absent = [index for index in table.indexes if index.name not in indexes]
        found.unique_indexes += sorted(str(index.name) for index in absent if index.unique)
        found.indexes += sorted(str(index.name) for index in absent if not index.unique)
    return found
