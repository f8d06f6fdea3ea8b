"""Rows inserted together are stored exactly as given, and as they would be one at a time."""

from datetime import UTC, datetime, timedelta, timezone

import sqlalchemy as sa
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.support.site import db
from webhook_receiver.lib.columns import AnyJson, AnyText, UtcTime
from webhook_receiver.store import bulk

KINDS = {"text": AnyText, "json": AnyJson, "bytes": sa.LargeBinary, "number": sa.BigInteger, "flag": sa.Boolean}
KINDS["at"] = UtcTime
table = sa.Table(
    "samples",
    sa.MetaData(),
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("key", sa.Text, unique=True),
    *(sa.Column(name, kind) for name, kind in KINDS.items()),
)
TEXT = st.text() | st.sampled_from(["", "NULL", '{"a",b}', "\0", "\\u0000", "\ud83d", "(?, ?)", "%(key)s"])
ZONES = st.sampled_from([UTC, timezone(timedelta(hours=5, minutes=30))])
VALUES = {
    "at": st.builds(datetime.fromtimestamp, st.floats(0, 4e9), ZONES),
    "flag": st.booleans(),
    "number": st.integers(-(2**63), 2**63 - 1),
    "bytes": st.binary(),
    "json": st.lists(st.lists(TEXT, max_size=2), max_size=2) | st.dictionaries(TEXT, st.integers(), max_size=2),
    "text": TEXT,
}


def unless_stored(insert):
    return insert.on_conflict_do_nothing(index_elements=["key"]).returning(table.c.key)


def stored(connection):
    rows = connection.execute(sa.select(*table.c["key", *KINDS]).order_by(table.c.id))
    return [row._asdict() for row in rows]


def test_any_values_come_back_the_same_and_in_order(stack):
    @settings(max_examples=40)
    @example([dict.fromkeys(KINDS)] * 2)
    @given(st.lists(st.fixed_dictionaries({name: st.none() | some for name, some in VALUES.items()}), min_size=2))
    def check(values):
        rows = [{**row, "key": str(number)} for number, row in enumerate(values)]
        for groups in ([rows], [[row] for row in rows]):
            with db.engine.connect() as connection:  # and so rolled back
                for group in groups:
                    bulk.insert(connection, table, group, unless_stored)
                assert stored(connection) == rows

    with stack.app.app_context():
        table.create(db.engine)
        check()


def test_thousands_of_rows_return_only_those_that_were_new(stack):
    rows = [{"key": str(number % 2400), "number": number} for number in range(2500)]
    with stack.app.app_context(), db.engine.begin() as connection:
        table.create(connection)
        bulk.insert(connection, table, rows[:1], unless_stored)
        new = bulk.insert(connection, table, rows, unless_stored)
        assert sorted(int(row.key) for row in new) == list(range(1, 2400))
        assert [row["number"] for row in stored(connection)] == list(range(2400))
