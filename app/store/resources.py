"""One copy of each fetched resource. The fetch that began last wins, and a delete erases it."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from app.lib import times
from app.lib.streams import LARGE
from app.lib.text import digest
from app.models import Row, db, event_resources, resources
from app.store import bulk
from app.store.database import single_statement

_GONE = resources.c.deleted > resources.c.created
_WITHOUT_FILE = [column for column in resources.c if column.name != "file"]
_BY_KEY = sa.select(*_WITHOUT_FILE).where(resources.c.key.in_(sa.bindparam("keys", expanding=True)))
_OF_EVENTS = (
    sa.select(
        *resources.c["key", "type", "id"], resources.c.file.is_not(None).label("has_file"), event_resources.c.event_id
    )
    .join(event_resources, event_resources.c.resource_key == resources.c.key)
    .where(event_resources.c.event_id.in_(sa.bindparam("ids", expanding=True)), resources.c.data.is_not(None))
    .order_by(event_resources.c.position)
)
_SMALL_DATA = sa.case((sa.func.length(resources.c.data) <= LARGE, resources.c.data)).label("data")
_WITH_DATA = {False: _OF_EVENTS.add_columns(resources.c.data), True: _OF_EVENTS.add_columns(_SMALL_DATA)}


@dataclass(frozen=True)
class Name:
    provider: str
    source: str
    type: str
    id: str

    @cached_property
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


def look_up(wanted: list[list[Name]]) -> list[dict[str, Row]]:
    """The stored rows for each list of names, by key."""
    keys = [[name.key for name in names] for names in wanted]
    with single_statement() as connection:
        rows = {row.key: row for row in connection.execute(_BY_KEY, {"keys": [key for own in keys for key in own]})}
    return [{key: rows[key] for key in own if key in rows} for own in keys]


def file(key: str) -> bytes | None:
    with db.engine.connect() as connection:
        return connection.scalar(sa.select(resources.c.file).where(resources.c.key == key))


def of_events(connection: sa.Connection, ids: list[int], only_small: bool = False) -> dict[int, list[Row]]:
    """The stored copies of each event's resources, in the order that its provider named them.

    With `only_small`, a large copy comes with None for its data.
    """
    found: dict[int, list[Row]] = {id: [] for id in ids}
    for row in connection.execute(_WITH_DATA[only_small], {"ids": ids}):
        found[row.event_id].append(row)
    return found


def save(connection: sa.Connection, copies: Iterable[Copy], marks: Iterable[Mark]) -> None:
    newest = {copy.name.key: copy for copy in sorted(copies, key=lambda copy: (copy.as_of, bool(copy.owner)))}
    # An empty mark locks the owner's row, so that its erasure cannot miss what is being added.
    marked: dict[str, Mark] = {}
    for mark in (*marks, *(Mark(copy.owner) for copy in newest.values() if copy.owner)):
        other = marked.get(mark.name.key, mark)
        marked[mark.name.key] = Mark(mark.name, max(mark.deleted, other.deleted), max(mark.created, other.created))
    if marked:  # sorted, for one lock order in all processes
        rows = [_row(mark.name, deleted=mark.deleted, created=mark.created) for _, mark in sorted(marked.items())]
        bulk.insert(connection, resources, rows, _keeping_newest_marks)
    rows = [
        _row(copy.name, data=copy.data, file=copy.file, as_of=copy.as_of, owner=copy.owner and copy.owner.key)
        for _, copy in sorted(newest.items())
    ]
    if rows:
        bulk.insert(connection, resources, rows, _keeping_newest_copy)
    if marked:
        _erase(connection, list(marked))


def _row(name: Name, **more: object) -> dict[str, object]:
    names = {"provider": name.provider, "source": name.source, "type": name.type, "id": name.id}
    return {**names, "key": name.key, "touched_at": times.now(), **more}


def _keeping_newest_marks(insert: bulk.Insert) -> sa.Executable:
    old, new = resources.c, insert.excluded
    newest = {name: sa.case((new[name] > old[name], new[name]), else_=old[name]) for name in ("deleted", "created")}
    return insert.on_conflict_do_update(index_elements=["key"], set_={**newest, "touched_at": new.touched_at})


def _keeping_newest_copy(insert: bulk.Insert) -> sa.Executable:
    old, new = resources.c, insert.excluded
    changes: dict[str, Any] = {name: new[name] for name in ("data", "file", "as_of", "touched_at")}
    changes["owner"] = sa.func.coalesce(new.owner, old.owner)
    newer = sa.or_(old.as_of.is_(None), old.as_of <= new.as_of)
    return insert.on_conflict_do_update(index_elements=["key"], set_=changes, where=newer & ~_GONE)


def _erase(connection: sa.Connection, keys: list[str]) -> None:
    if gone := connection.scalars(sa.select(resources.c.key).where(resources.c.key.in_(keys), _GONE)).all():
        erase = sa.update(resources).values(data=None, file=None, as_of=None, touched_at=times.now())
        connection.execute(erase.where(resources.c.key.in_(gone)))
        connection.execute(erase.where(resources.c.owner.in_(gone)).values(deleted=times.iso(times.now())))
