"""What diagnosing refusals costs when there are many sources. Cost is counted in queries and signatures."""

import re
from contextlib import contextmanager

import pytest
import sqlalchemy as sa

from tests.support.handlers import event
from tests.support.servers import wait_for
from webhook_receiver import provider
from webhook_receiver.recovery import diagnosis
from webhook_receiver.store import database, refusals

SOURCES = 300


def add_sources(stack):
    stack.configure(**{f"ACME__C{number}__SECRET": f"secret of customer {number}" for number in range(SOURCES)})


def refuse(stack, name, secret, body=b'{"id": "1", "url": "a/b"}', encoding="hex"):
    before = stack.count("rejections")
    signature = provider.signature(secret.encode(), body, "sha256", encoding)
    assert stack.post(body, name=name, headers={"X-Acme-Signature": signature}).status_code == 401
    wait_for(lambda: stack.count("rejections") > before)


def diagnosed(stack):
    with stack.app.app_context():
        return " ".join(diagnosis.diagnose(refusals.get(refusals.recent(1)[0].id)))


@contextmanager
def queries():
    def note(connection, cursor, sql, parameters, *_):
        if sql.startswith("SELECT"):
            made.append((sql, parameters))

    made = []
    sa.event.listen(database.engine(), "before_cursor_execute", note)
    yield made
    sa.event.remove(database.engine(), "before_cursor_execute", note)


@pytest.fixture
def hashed(monkeypatch):
    """The size of each message whose signature is worked out."""

    def note(key, message, *how):
        sizes.append(len(message))
        return real(key, message, *how)

    sizes = []
    real = provider.signature
    monkeypatch.setattr(provider, "signature", note)
    return sizes


def test_finding_the_refusing_sources_takes_a_few_queries(stack, monkeypatch):
    monkeypatch.setattr(diagnosis, "SECONDS_TO_TRY", 600)
    add_sources(stack)
    for number in range(8):
        stack.post(event(), name=f"c{number}")
        refuse(stack, f"c{number}", "a guess")
    stack.post(event(), name="c0")
    refuse(stack, "c1", "secret of customer 299")
    refuse(stack, "c8", "a guess")
    refuse(stack, "c9", "a guess")
    stack.configure(ACME__C2__SECRET="mistyped", ACME__C9__SECRET=None)
    with stack.app.app_context(), queries() as made:
        found = {source.name: evidence for source, evidence in diagnosis.refusing().items()}
    assert found == {
        "c1": "They were signed with a secret that is known here",
        "c2": "It has accepted none since its secret was changed",
        **dict.fromkeys(["c3", "c4", "c5", "c6", "c7"]),
        "c8": "It has never accepted one",
    }
    assert len(made) <= 3


def test_refusals_that_there_was_no_time_to_try_are_tried_by_the_next_call_and_none_twice(lite, monkeypatch, hashed):
    monkeypatch.setattr(diagnosis, "SECONDS_TO_TRY", 0)
    lite.post(event())
    refuse(lite, "default", lite.source().secrets[0], encoding="base64")
    refuse(lite, "default", "a guess")
    with lite.app.app_context():
        assert [bool(diagnosis.refusing()[lite.source()]) for _ in range(2)] == [False, True]
        hashed.clear()
        assert diagnosis.refusing()[lite.source()]
    assert hashed == []


def test_among_many_sources_each_other_secret_is_tried_once(lite, hashed):
    add_sources(lite)
    refuse(lite, "c0", "secret of customer 299")
    assert "another source, acme/c299" in diagnosed(lite)
    refuse(lite, "c0", "a guess")
    hashed.clear()
    assert "No secret known here" in diagnosed(lite)
    assert SOURCES < len(hashed) < 3 * SOURCES


def test_among_few_sources_another_secret_is_found_together_with_a_second_mistake(lite):
    refuse(lite, "default", lite.source(name="other").secrets[0], encoding="base64")
    assert all(text in diagnosed(lite) for text in ("another source, acme/other", "is in base64"))


def test_a_large_body_is_tried_with_only_some_secrets_and_the_diagnosis_says_so(lite, monkeypatch, hashed):
    monkeypatch.setattr(diagnosis, "MAX_HASHED", 100_000)
    add_sources(lite)
    refuse(lite, "c0", "a guess", body=b"x" * 10_000)
    hashed.clear()
    assert "Only 10 of the other" in diagnosed(lite)
    assert len(hashed) < SOURCES


@pytest.mark.parametrize("stack", ["postgresql"], indirect=True)
def test_another_sources_events_are_not_read_to_learn_that_this_one_has_none(stack):
    stack.post(event())
    refuse(stack, "other", "a guess")
    columns = "provider, source, type, short_type, key, test, received_at, fresh_after, state, body, origin"
    stack.sql(f"INSERT INTO events ({columns}) SELECT {columns} FROM events, generate_series(1, 20000)")
    stack.sql("ANALYZE")
    with stack.app.app_context():
        with queries() as made:
            assert [mismatch.origin for mismatch in refusals.mismatches()] == [None]
        ((sql, parameters),) = made
        with database.engine().connect() as connection:
            plan = "\n".join(connection.exec_driver_sql(f"EXPLAIN ANALYZE {sql}", parameters).scalars())
    rows_read = re.findall(r"(?:actual time=\S+ rows=|Rows Removed by Filter: )(\d+)", plan)
    assert max(map(int, rows_read)) < 10, plan
