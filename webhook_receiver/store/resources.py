"""The stored copies: one for each resource. The fetch that began last wins, and a delete erases the copy.

A row with no `data` is one of three things:

    deleted   `deleted` sorts after `created`. No copy is stored, and none fetched, until a newer create.
    erased    `as_of` says when. A fetch that began before then cannot bring the copy back; a later one can.
    empty     It holds only a create, or is the owner of other copies.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from webhook_receiver.config import Source
from webhook_receiver.context import once_per_app
from webhook_receiver.lib import times
from webhook_receiver.lib.batcher import batched
from webhook_receiver.lib.memory import Blob
from webhook_receiver.lib.streams import SMALL
from webhook_receiver.lib.text import digest
from webhook_receiver.store import bulk
from webhook_receiver.store.database import engine
from webhook_receiver.tables import Row, tables
from webhook_receiver.values import Change

MAX_KEYS = 5000  # in one statement
SUBJECT_ONLY = ""  # The `resource_key` of the one link of an event that has a subject, but names no resource.
_RANK_IN_A_TIE = {"create": 0, "delete": 1, "undelete": 2}


@dataclass(frozen=True)
class Name:
    """Names one resource at one source."""

    provider: str
    source: str
    type: str
    id: str

    @classmethod
    def at(cls, source: Source, type: str, id: str) -> "Name":
        """Name a resource at this source."""
        return cls(source.provider, source.name, type, id)

    @cached_property
    def key(self) -> str:
        """The primary key of the resource's row."""
        return digest(self.provider, self.source, self.type, self.id)


@dataclass(frozen=True)
class Copy:
    """A resource as it was fetched, or as an event's body gave it."""

    name: Name
    data: Blob  # its JSON
    as_of: datetime  # when the fetch began
    file: Blob | None = None
    owner: Name | None = None  # the resource that this one is erased with
    serves_up_to: int | None = None  # Every event up to this id was received before the fetch began.

    @property
    def is_from_body(self) -> bool:
        """Whether the copy came in an event's body, and not from the API."""
        return self.serves_up_to is None


@dataclass(frozen=True)
class Tombstone:
    """A delete, or the create that lifts one. The newest of each is kept, so they may arrive in any order."""

    name: Name
    deleted: str = ""  # Both are texts that sort by time, and then by revision.
    created: str = ""

    @classmethod
    def of(cls, name: Name, change: str, at: datetime, revision: int | None) -> "Tombstone":
        """Make one for a "create", a "delete" or an "undelete" that happened at this time."""
        order = f"{times.iso(at, 'microseconds')} {revision or 0:019} {_RANK_IN_A_TIE[change]}"
        if change == "delete":
            return cls(name, deleted=order)
        return cls(name, created=order)


def tombstones_for(source: Source, changes: Iterable[Change], at: datetime) -> list[Tombstone]:
    """Return a tombstone for each of the creates and deletes that an event of this time announces."""
    return [Tombstone.of(Name.at(source, each.type, each.id), each.verb, at, each.revision) for each in changes]


# Reading


def look_up(*names: Name) -> dict[str, Row]:
    """Return the stored rows by key, each with its parsed `data`."""
    resources = tables().resources
    query = sa.select(*_facts(), resources.c.data).where(resources.c.key.in_([name.key for name in names]))
    with engine().connect() as connection:
        return {row.key: row for row in connection.execute(query)}


def glance_at(*names: Name) -> dict[str, Row]:
    """Return the stored rows by key, each with its unparsed JSON as `text`. For a large copy that is None."""
    with engine().connect() as connection:
        rows = connection.execute(_glance_query(), {"keys": [name.key for name in names]})
        return {row.key: row for row in rows}


@once_per_app
def _glance_query() -> sa.Select[*tuple[Any, ...]]:
    """The query of `glance_at`, which is built once because each RQ job runs it several times."""
    resources = tables().resources
    text_if_small = sa.case((sa.func.length(resources.c.data) <= SMALL, _unparsed()))
    is_wanted = resources.c.key.in_(sa.bindparam("keys", expanding=True))
    return sa.select(*_facts(), text_if_small.label("text")).where(is_wanted)


def contents(key: str) -> Row | None:
    """Return one copy's unparsed JSON as `text`, its `file` and its `as_of`."""
    resources = tables().resources
    query = sa.select(_unparsed().label("text"), resources.c.file, resources.c.as_of).where(
        resources.c.key == key, resources.c.data.is_not(None)
    )
    with engine().connect() as connection:
        return connection.execute(query).first()


def file(key: str) -> bytes | None:
    """Return the bytes of a download."""
    resources = tables().resources
    with engine().connect() as connection:
        return connection.scalar(sa.select(resources.c.file).where(resources.c.key == key))


def of_event(connection: sa.Connection, id: int) -> Sequence[Row]:
    """Return the stored copies of an event's resources, in the order that its provider named them."""
    resources, links = tables().resources, tables().event_resources
    query = (
        sa.select(*_facts(), resources.c.data)
        .join(links, links.c.resource_key == resources.c.key)
        .where(links.c.event_id == id, links.c.position >= 0, resources.c.data.is_not(None))
        .order_by(links.c.position)
    )
    return connection.execute(query).all()


def with_data(names: Iterable[Name]) -> list[Name]:
    """Return those of the names that have a stored copy."""
    by_key = {name.key: name for name in names}
    with engine().connect() as connection:
        return [by_key[key] for key in _keys_where(connection, by_key, tables().resources.c.data.is_not(None))]


def owned_by(owner: Name) -> list[Name]:
    """Return the names of the copies that are erased with this one."""
    resources = tables().resources
    query = sa.select(*resources.c["provider", "source", "type", "id"]).where(resources.c.owner == owner.key)
    with engine().connect() as connection:
        return [Name(*row) for row in connection.execute(query) if row.id]


def gone(connection: sa.Connection, keys: Collection[str]) -> set[str]:
    """Return those of the keys whose resource the provider has deleted."""
    return set(_keys_where(connection, keys, _is_deleted()))


# Writing. Each statement takes its rows in the order of their keys, which makes a deadlock rare. After one, the
# events that were being saved are tried again at no cost.


def save(connection: sa.Connection, copies: Iterable[Copy], tombstones: Iterable[Tombstone]) -> None:
    """Store new copies, creates and deletes. Where something newer is stored already, that stands."""
    resources = tables().resources
    oldest_first = sorted(copies, key=lambda copy: (copy.as_of, bool(copy.owner)))
    newest = {copy.name.key: copy for copy in oldest_first}
    # Writing an empty tombstone locks an owner's row, so that its erasure cannot miss a copy that is being added.
    owners = [Tombstone(copy.owner) for copy in newest.values() if copy.owner]
    stones = _merged([*tombstones, *owners])

    stone_rows = [_row(stone.name, deleted=stone.deleted, created=stone.created) for _, stone in sorted(stones.items())]
    bulk.insert(connection, resources, stone_rows, _keeping_newest_tombstone)
    copy_rows = [_row_of_copy(copy) for _, copy in sorted(newest.items())]
    bulk.insert(connection, resources, copy_rows, _keeping_newest_copy)
    for keys in batched(stones, MAX_KEYS):
        _carry_out_deletes(connection, keys)


def erase(connection: sa.Connection, names: Collection[Name]) -> None:
    """Replace each copy with an empty one, dated now, so that no fetch that is under way can bring it back."""
    resources = tables().resources
    empty = {"id": "", "data": None, "file": None, "as_of": times.now(), "owner": None, "serves_up_to": None}
    for some in batched(sorted(names, key=lambda name: name.key), MAX_KEYS):
        keys = [name.key for name in some]
        bulk.insert(connection, resources, [_row(name) | empty for name in some], _keeping_newest_copy)
        # The insert leaves a deleted resource's row alone, and that row's id may be an email address.
        connection.execute(sa.update(resources).where(resources.c.key.in_(keys)).values(id="", data=None, file=None))
        _carry_out_deletes(connection, keys)


def _merged(tombstones: Iterable[Tombstone]) -> dict[str, Tombstone]:
    """Return one tombstone for each key, with the newest delete and the newest create."""
    merged: dict[str, Tombstone] = {}
    for stone in tombstones:
        other = merged.get(stone.name.key, stone)
        deleted = max(stone.deleted, other.deleted)
        created = max(stone.created, other.created)
        merged[stone.name.key] = Tombstone(stone.name, deleted, created)
    return merged


def _row(name: Name, **more: object) -> dict[str, object]:
    names = {"provider": name.provider, "source": name.source, "type": name.type, "id": name.id}
    return {**names, "key": name.key, "touched_at": times.now(), **more}


def _row_of_copy(copy: Copy) -> dict[str, object]:
    return _row(
        copy.name,
        data=copy.data.read(),
        file=copy.file.read() if copy.file else None,
        as_of=copy.as_of,
        owner=copy.owner.key if copy.owner else None,
        serves_up_to=copy.serves_up_to,
    )


def _keeping_newest_tombstone(insert: bulk.Insert) -> sa.Executable:
    old, new = tables().resources.c, insert.excluded
    changes = {
        "deleted": sa.case((new.deleted > old.deleted, new.deleted), else_=old.deleted),
        "created": sa.case((new.created > old.created, new.created), else_=old.created),
        "touched_at": new.touched_at,
    }
    return insert.on_conflict_do_update(index_elements=["key"], set_=changes)


def _keeping_newest_copy(insert: bulk.Insert) -> sa.Executable:
    old, new = tables().resources.c, insert.excluded
    replaced = ("id", "data", "file", "as_of", "serves_up_to", "touched_at")
    changes: dict[str, Any] = {column: new[column] for column in replaced}
    changes["owner"] = sa.func.coalesce(new.owner, old.owner)
    # A stored copy that is dated in the future must not keep out every later one.
    clock_stepped_back = old.data.is_not(None) & (old.as_of > new.touched_at)
    is_newer = old.as_of.is_(None) | (old.as_of <= new.as_of) | clock_stepped_back
    return insert.on_conflict_do_update(index_elements=["key"], set_=changes, where=is_newer & ~_is_deleted())


def _carry_out_deletes(connection: sa.Connection, keys: list[str]) -> None:
    """Empty the rows that are deleted, and the rows that belong to any that is deleted or erased."""
    resources = tables().resources
    is_erased = resources.c.data.is_(None) & resources.c.as_of.is_not(None)
    owns_others = sa.exists().where(resources.alias().c.owner == resources.c.key)
    found = sa.select(resources.c.key, resources.c.as_of, _is_deleted()).where(
        resources.c.key.in_(keys), _is_deleted() | (is_erased & owns_others)
    )
    for key, erased_at, is_deleted in connection.execute(found).all():
        if is_deleted:
            _empty_with_all_it_owns(connection, key)
        else:
            _empty_what_it_owned(connection, key, fetched_before=erased_at)


def _empty_with_all_it_owns(connection: sa.Connection, key: str) -> None:
    """Empty a deleted resource. What it owns is marked as deleted too, and restoring the owner does not undo that."""
    resources = tables().resources
    connection.execute(_emptying().where(resources.c.key == key))
    connection.execute(_emptying().where(resources.c.owner == key).values(deleted=times.iso(times.now())))


def _empty_what_it_owned(connection: sa.Connection, key: str, fetched_before: datetime) -> None:
    """Empty the copies that an erased resource owns. One that was fetched after the erasure stays."""
    resources = tables().resources
    connection.execute(_emptying().where(resources.c.owner == key, resources.c.as_of < fetched_before))


def _emptying() -> sa.Update:
    return sa.update(tables().resources).values(data=None, file=None, as_of=None, touched_at=times.now())


def _keys_where(connection: sa.Connection, keys: Iterable[str], condition: sa.ColumnElement[bool]) -> list[str]:
    resources = tables().resources
    found: list[str] = []
    for some in batched(keys, MAX_KEYS):
        found += connection.scalars(sa.select(resources.c.key).where(resources.c.key.in_(some), condition))
    return found


def _facts() -> list[sa.ColumnElement[Any]]:
    """Every column but the two that may be large, and `has_file`."""
    resources = tables().resources
    small = [column for column in resources.c if column.name not in ("data", "file")]
    return [*small, resources.c.file.is_not(None).label("has_file")]


def _unparsed() -> sa.ColumnElement[str]:
    return sa.type_coerce(tables().resources.c.data, sa.Text)


def _is_deleted() -> sa.ColumnElement[bool]:
    resources = tables().resources
    return resources.c.deleted > resources.c.created
