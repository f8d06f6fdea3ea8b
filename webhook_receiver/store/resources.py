"""One copy of each fetched resource. The fetch that began last wins, and a delete erases it."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.lib import times
from webhook_receiver.lib.batcher import batched
from webhook_receiver.lib.memory import Blob
from webhook_receiver.lib.streams import SMALL
from webhook_receiver.lib.text import digest
from webhook_receiver.store import bulk
from webhook_receiver.store.database import engine, single_statement
from webhook_receiver.tables import Row, event_resources, resources

MAX_KEYS = 5000  # in one statement
_DELETED = resources.c.deleted > resources.c.created
_ERASED = resources.c.data.is_(None) & resources.c.as_of.is_not(None)
_AMONG = resources.c.key.in_(sa.bindparam("keys", expanding=True))
_FACTS = [*(c for c in resources.c if c.name not in ("data", "file")), resources.c.file.is_not(None).label("has_file")]
_BY_KEY = sa.select(*_FACTS, resources.c.data).where(_AMONG)
_TEXT = sa.type_coerce(resources.c.data, sa.Text)
_SMALL_TEXT = sa.case((sa.func.length(resources.c.data) <= SMALL, _TEXT)).label("text")
_SMALL_BY_KEY = sa.select(*_FACTS, _SMALL_TEXT).where(_AMONG)


@dataclass(frozen=True)
class Name:
    provider: str
    source: str
    type: str
    id: str

    @classmethod
    def at(cls, source: Source, type: str, id: str) -> "Name":
        return cls(source.provider, source.name, type, id)

    @cached_property
    def key(self) -> str:
        return digest(self.provider, self.source, self.type, self.id)


@dataclass(frozen=True)
class Copy:
    name: Name
    data: Blob  # JSON
    as_of: datetime
    file: Blob | None = None
    owner: Name | None = None
    serves_up_to: int | None = None  # every event up to this one was received before the fetch began

    @property
    def is_from_body(self) -> bool:
        return self.serves_up_to is None


@dataclass(frozen=True)
class Tombstone:
    """A delete, or the create that lifts it. Keeping the newest of each makes their order of arrival irrelevant."""

    name: Name
    deleted: str = ""
    created: str = ""

    @classmethod
    def of(cls, name: Name, change: str, at: datetime, revision: int | None) -> "Tombstone":
        order = f"{times.iso(at, 'microseconds')} {revision or 0:019}"
        # On a tie, a delete outranks a create and an undelete outranks the delete.
        order += {"create": " 0", "delete": " 1", "undelete": " 2"}[change]
        return cls(name, deleted=order) if change == "delete" else cls(name, created=order)


def look_up(*names: Name, only_small: bool = False) -> dict[str, Row]:
    """The stored rows, by key. With `only_small`, each has its JSON unparsed, in `text`, unless that is large."""
    with single_statement() as connection:
        rows = connection.execute(_SMALL_BY_KEY if only_small else _BY_KEY, {"keys": [name.key for name in names]})
        return {row.key: row for row in rows}


def contents(key: str) -> Row | None:
    """The copy's unparsed JSON as `text`, its `file` and its `as_of`."""
    query = sa.select(_TEXT.label("text"), resources.c.file, resources.c.as_of)
    with engine().connect() as connection:
        return connection.execute(query.where(resources.c.key == key, resources.c.data.is_not(None))).first()


def file(key: str) -> bytes | None:
    with engine().connect() as connection:
        return connection.scalar(sa.select(resources.c.file).where(resources.c.key == key))


def of_event(connection: sa.Connection, id: int) -> Sequence[Row]:
    """The stored copies of an event's resources, in the order that its provider named them."""
    link = event_resources.c
    query = sa.select(*_FACTS, resources.c.data).join(event_resources, link.resource_key == resources.c.key)
    query = query.where(link.event_id == id, link.position >= 0, resources.c.data.is_not(None))
    return connection.execute(query.order_by(link.position)).all()


def with_data(names: Iterable[Name]) -> list[Name]:
    """Those of which a copy is stored."""
    by_key, query = {name.key: name for name in names}, sa.select(resources.c.key).where(_AMONG, _TEXT.is_not(None))
    with engine().connect() as connection:
        return [by_key[key] for keys in batched(by_key, MAX_KEYS) for key in connection.scalars(query, {"keys": keys})]


def owned_by(owner: Name) -> list[Name]:
    query = sa.select(*resources.c["provider", "source", "type", "id"]).where(resources.c.owner == owner.key)
    with engine().connect() as connection:
        return [Name(*row) for row in connection.execute(query) if row.id]


def gone(connection: sa.Connection, keys: Collection[str]) -> set[str]:
    """Those of the keys that the provider has deleted."""
    query = sa.select(resources.c.key).where(_AMONG, _DELETED)
    return {key for page in batched(keys, MAX_KEYS) for key in connection.scalars(query, {"keys": page})}


def save(connection: sa.Connection, copies: Iterable[Copy], tombstones: Iterable[Tombstone]) -> None:
    newest = {copy.name.key: copy for copy in sorted(copies, key=lambda copy: (copy.as_of, bool(copy.owner)))}
    # An empty tombstone locks the owner's row, so that its erasure cannot miss what is being added.
    merged: dict[str, Tombstone] = {}
    for stone in (*tombstones, *(Tombstone(copy.owner) for copy in newest.values() if copy.owner)):
        other = merged.get(stone.name.key, stone)
        merged[stone.name.key] = Tombstone(
            stone.name, max(stone.deleted, other.deleted), max(stone.created, other.created)
        )
    if merged:  # sorted, for one lock order in all processes
        rows = [_row(stone.name, deleted=stone.deleted, created=stone.created) for _, stone in sorted(merged.items())]
        bulk.insert(connection, resources, rows, _keeping_newest_tombstone)
    rows = [
        _row(c.name, data=c.data.read(), file=c.file and c.file.read(), as_of=c.as_of, owner=c.owner and c.owner.key)
        | {"serves_up_to": c.serves_up_to}
        for _, c in sorted(newest.items())
    ]
    bulk.insert(connection, resources, rows, _keeping_newest_copy)
    for keys in batched(merged, MAX_KEYS):
        _carry_out_deletes(connection, keys)


def erase(connection: sa.Connection, names: Collection[Name]) -> None:
    """Store an empty copy of each, dated now. No fetch that is under way can then replace it."""
    empty = {"id": "", "data": None, "file": None, "as_of": times.now(), "owner": None, "serves_up_to": None}
    for some in batched(sorted(names, key=lambda name: name.key), MAX_KEYS):
        bulk.insert(connection, resources, [_row(name) | empty for name in some], _keeping_newest_copy)
        keys = [name.key for name in some]  # a deleted one takes no copy, and its id may be an email address
        connection.execute(sa.update(resources).where(_AMONG).values(id="", data=None, file=None), {"keys": keys})
        _carry_out_deletes(connection, keys)


def _row(name: Name, **more: object) -> dict[str, object]:
    names = {"provider": name.provider, "source": name.source, "type": name.type, "id": name.id}
    return {**names, "key": name.key, "touched_at": times.now(), **more}


def _keeping_newest_tombstone(insert: bulk.Insert) -> sa.Executable:
    old, new = resources.c, insert.excluded
    newest = {name: sa.case((new[name] > old[name], new[name]), else_=old[name]) for name in ("deleted", "created")}
    return insert.on_conflict_do_update(index_elements=["key"], set_={**newest, "touched_at": new.touched_at})


def _keeping_newest_copy(insert: bulk.Insert) -> sa.Executable:
    old, new = resources.c, insert.excluded
    changes: dict[str, Any] = {c: new[c] for c in ("id", "data", "file", "as_of", "serves_up_to", "touched_at")}
    changes["owner"] = sa.func.coalesce(new.owner, old.owner)
    clock_stepped_back = old.data.is_not(None) & (old.as_of > new.touched_at)
    newer = old.as_of.is_(None) | (old.as_of <= new.as_of) | clock_stepped_back
    return insert.on_conflict_do_update(index_elements=["key"], set_=changes, where=newer & ~_DELETED)


def _carry_out_deletes(connection: sa.Connection, keys: list[str]) -> None:
    """Empty those that are deleted, and what belongs to any that is deleted or erased."""
    empty = sa.update(resources).values(data=None, file=None, as_of=None, touched_at=times.now())
    owns = sa.exists().where(resources.alias().c.owner == resources.c.key)
    found = sa.select(resources.c.key, resources.c.as_of, _DELETED).where(_AMONG, _DELETED | (_ERASED & owns))
    for key, erased_at, deleted in connection.execute(found, {"keys": keys}).all():
        if deleted:
            connection.execute(empty.where(resources.c.key == key))
            connection.execute(empty.where(resources.c.owner == key).values(deleted=times.iso(times.now())))
        else:
            connection.execute(empty.where(resources.c.owner == key, resources.c.as_of < erased_at))
