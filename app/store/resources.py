"""One copy of each fetched resource. The fetch that began last wins, and a delete erases it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from app.lib import times
from app.lib.text import digest
from app.models import Row, db, event_resources, resources
from app.store.database import upsert

_GONE = resources.c.deleted > resources.c.created
_WITHOUT_FILE = [column for column in resources.c if column.name != "file"]


@dataclass(frozen=True)
class Name:
    provider: str
    source: str
    type: str
    id: str

    @property
    def key(self) -> str:
        return digest(self.provider, self.source, self.type, self.id)


@dataclass(frozen=True)
class Copy:
    name: Name
    data: dict[str, Any]
    as_of: datetime
    file: bytes | None = None
    owner: Name | None = None


@dataclass(frozen=True)
class Mark:
    """A delete or a create. Keeping the newest of each makes their order of arrival irrelevant."""

    name: Name
    deleted: str = ""
    created: str = ""

    @classmethod
    def of(cls, name: Name, change: str, at: datetime, revision: int | None) -> "Mark":
        order = f"{times.iso(at, 'microseconds')} {revision or 0:019}"
        # On a tie, a delete outranks a create and an undelete outranks the delete.
        order += {"create": " 0", "delete": " 1", "undelete": " 2"}[change]
        return cls(name, deleted=order) if change == "delete" else cls(name, created=order)


def look_up(*names: Name) -> dict[str, Row]:
    query = sa.select(*_WITHOUT_FILE).where(resources.c.key.in_([name.key for name in names]))
    with db.engine.connect() as connection:
        return {row.key: row for row in connection.execute(query)}


def file(key: str) -> bytes | None:
    with db.engine.connect() as connection:
        return connection.scalar(sa.select(resources.c.file).where(resources.c.key == key))


def of_event(connection: sa.Connection, event_id: int, files: bool = False) -> Sequence[Row]:
    """The stored copies of an event's resources, in the order that its provider named them."""
    return connection.execute(_OF_EVENT[files], {"event_id": event_id}).all()


_OF_EVENT = {
    files: sa.select(
        *_WITHOUT_FILE, resources.c.file if files else resources.c.file.is_not(None).label("file")
    )
    .join(event_resources, event_resources.c.resource_key == resources.c.key)
    .where(event_resources.c.event_id == sa.bindparam("event_id"), resources.c.data.is_not(None))
    .order_by(event_resources.c.position)
    for files in (False, True)
}


def save(connection: sa.Connection, copies: Iterable[Copy], marks: Iterable[Mark]) -> None:
    copies = sorted(copies, key=lambda copy: (copy.name.key, copy.as_of))  # one lock order for all workers
    # An empty mark locks the owner's row, so that its erasure cannot miss what is being added.
    marks = sorted({*marks, *(Mark(copy.owner) for copy in copies if copy.owner)}, key=lambda m: m.name.key)
    if marks:
        _mark(connection, marks)
    if copies:
        _store(connection, copies)
    if marks:
        _erase(connection, [mark.name.key for mark in marks])


def _row(name: Name, **more: object) -> dict[str, object]:
    return {**vars(name), "key": name.key, "touched_at": times.now(), **more}


def _mark(connection: sa.Connection, marks: list[Mark]) -> None:
    insert = upsert(resources)
    old, new = resources.c, insert.excluded
    newest = {
        name: sa.case((new[name] > old[name], new[name]), else_=old[name]) for name in ("deleted", "created")
    }
    connection.execute(
        insert.on_conflict_do_update(index_elements=["key"], set_={**newest, "touched_at": new.touched_at}),
        [_row(mark.name, deleted=mark.deleted, created=mark.created) for mark in marks],
    )


def _store(connection: sa.Connection, copies: list[Copy]) -> None:
    insert = upsert(resources)
    old, new = resources.c, insert.excluded
    changes: dict[str, Any] = {name: new[name] for name in ("data", "file", "as_of", "touched_at")}
    changes["owner"] = sa.func.coalesce(new.owner, old.owner)
    newer = sa.or_(old.as_of.is_(None), old.as_of <= new.as_of)
    connection.execute(
        insert.on_conflict_do_update(index_elements=["key"], set_=changes, where=newer & ~_GONE),
        [
            _row(c.name, data=c.data, file=c.file, as_of=c.as_of, owner=c.owner and c.owner.key)
            for c in copies
        ],
    )


def _erase(connection: sa.Connection, keys: list[str]) -> None:
    if gone := connection.scalars(sa.select(resources.c.key).where(resources.c.key.in_(keys), _GONE)).all():
        theirs = resources.c.key.in_(gone) | resources.c.owner.in_(gone)
        connection.execute(sa.update(resources).where(theirs).values(data=None, file=None, as_of=None))
