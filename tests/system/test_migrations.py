"""Stored data opens in every later release, and a fork's migrations get on with ours."""

import json
from datetime import timedelta

import flask_migrate
import pytest
import sqlalchemy as sa

from tests.support.handlers import event
from tests.support.servers import PgBouncer, pgbouncer_program
from webhook_receiver.lib import times
from webhook_receiver.lib.columns import UtcTime
from webhook_receiver.lib.text import digest

FORMAT_1_EVENT = sa.text("""
INSERT INTO events (provider, source, type, short_type, key, digest, subject, test, received_at, fresh_after,
                    state, attempts, step, due_at, claim, lease_until, history, body, origin)
VALUES ('acme', 'default', 'update', 'update', :key, :digest, :subject, false, :at, :at,
        :state, :attempts, :step, :due_at, :claim, :lease_until, :history, :body, :origin)
""").bindparams(*(sa.bindparam(name, type_=UtcTime) for name in ("at", "due_at", "lease_until")))
MINE = """
import sqlalchemy as sa
from alembic import op

revision, down_revision = "mine", "0002"

def upgrade():
    op.create_table("mine", sa.Column("id", sa.Integer))
    with op.get_context().autocommit_block():
        on_sqlite = op.get_bind().dialect.name == "sqlite"
        op.execute("VACUUM" if on_sqlite else "CREATE INDEX CONCURRENTLY by_id ON mine (id)")
    op.execute("INSERT INTO mine VALUES (1)")
"""


def back_to(stack, revision):
    with stack.app.app_context():
        flask_migrate.downgrade(revision="base")
        flask_migrate.upgrade(revision=revision)
    stack.configure()


@pytest.fixture
def fork(stack):
    """With the first three migrations alone."""
    back_to(stack, "0002")
    for file in (versions := stack.folder / "app/migrations/versions").glob("*.py"):
        if file.name[:5] not in ("0001_", "0002_", "0003_"):
            file.unlink()
    stack.run_db = lambda *words: stack.run("python", "-m", "app", "db", *words)
    stack.versions = versions
    return stack


def test_the_migrations_match_the_models(stack):
    assert (result := stack.run("receiver", "db", "check", HANDLERS="")).returncode == 0, result.stderr


def test_0003_opens_a_database_of_format_1_with_events_in_every_state(stack):
    back_to(stack, "0002")
    then = times.now() - timedelta(minutes=5)
    attempt = {"number": 1, "step": "handle", "outcome": "done", "ended_at": times.iso(then), "ms": 1, "calls": []}
    states = {
        "done": {"state": "done", "attempts": 1, "history": json.dumps(attempt | {"error": None, "detail": ""}) + "\n"},
        "waiting": {"step": "fetch", "due_at": then},
        "fetched": {"step": "handle", "due_at": then},
        "also fetched": {"step": "handle", "due_at": then, "subject": "fetched"},
        "claimed": {"step": "handle", "claim": "gone:1", "lease_until": then},
    }
    for key, own in states.items():
        row = dict.fromkeys(("step", "due_at", "claim", "lease_until")) | {"attempts": 0, "history": "", "at": then}
        row |= {"key": key, "digest": digest("acme", "default", key), "subject": key, "state": "pending", **own}
        row["body"] = json.dumps(event(id=key, thing=row["subject"])).encode()
        stack.sql(FORMAT_1_EVENT, **row, origin='{"verified": "ACME_SECRET", "headers": {}}')
    copy = "INSERT INTO resources (key, provider, source, type, id, data, as_of, touched_at)"
    copy += " VALUES (:key, 'acme', 'default', 'thing', 'done', '{\"id\": 1}', :at, :at)"
    stack.sql(
        sa.text(copy).bindparams(sa.bindparam("at", then, UtcTime)), key=digest("acme", "default", "thing", "done")
    )

    assert stack.run("receiver", "db", "upgrade").returncode == 0
    assert "Attempt 1" in stack.page("events/1") and stack.stored("thing", "done") == {"id": 1}
    assert stack.post([event(id=key) for key in states]).json["duplicates"] == 5
    stack.start_worker()
    stack.settle()
    assert sorted((seen["key"], len(seen["resources"])) for seen in stack.effects()) == [
        (k, 1) for k in sorted(states) if k != "done"
    ]
    stack.cli("erase", "acme", "thing", "done", "--yes")
    assert (len(stack.events()), stack.stored("thing", "done")) == (4, None)


def test_a_forks_migration_and_ours_both_apply_and_its_next_joins_them(fork):
    (fork.versions / "mine.py").write_text(MINE)
    assert fork.run_db("upgrade", "mine").returncode == 0  # as it had, before it pulled ours
    for _ in range(2):
        assert (result := fork.run_db("upgrade")).returncode == 0, result.stderr
    assert sorted(fork.sql("SELECT * FROM alembic_version")) == [("0003",), ("mine",)]
    assert fork.sql("SELECT id FROM mine") == [(1,)] and fork.post(event()).status_code == 200

    assert (result := fork.run_db("migrate", "--rev-id", "next")).returncode == 0, result.stderr
    written = next(fork.versions.glob("next*.py")).read_text()
    assert "drop_table('mine')" in written  # a migration made it, and it has no model
    assert "effects" not in written  # as for any table of another app's
    assert fork.run_db("upgrade").returncode == 0 and fork.sql("SELECT * FROM alembic_version") == [("next",)]


def test_a_migration_that_fails_changes_nothing(fork):
    broken = MINE.partition("    with op")[0] + "    1 / 0\n"
    (fork.versions / "mine.py").write_text(broken)
    assert fork.run_db("upgrade", "mine").returncode == 1
    with fork.app.app_context():
        assert "mine" not in sa.inspect(fork.db.engine).get_table_names()


def test_after_a_rollback_upgrade_says_that_the_database_is_ahead(stack):
    stack.sql("UPDATE alembic_version SET version_num = 'later' || version_num")
    result = stack.run("receiver", "db", "upgrade")
    assert result.returncode == 0 and "The database is ahead of this code" in result.stdout
    assert "note  The database is ahead" in stack.cli("check").stdout


def test_0004_opens_a_database_of_format_2_with_events_that_wait_in_every_way(stack):
    back_to(stack, "0003")
    then = times.now() - timedelta(minutes=5)
    ways = {
        "held": "held = true",
        "paused": "paused_since = due_at, pause_reason = 'Acme answered 429'",
        "paused beside it": "subject = 'paused', held = true, paused_since = due_at",
        "denied": "attempts = 1, due_at = '2999-01-01', error = 'GET / answered 401; check ACME_API_TOKEN and API_URL'",
        "claimed": "claim = 'gone:1', lease_until = due_at, due_at = NULL",
    }
    for key, way in ways.items():
        row = {"key": key, "digest": digest("acme", "default", key), "subject": key, "state": "pending", "attempts": 0}
        row |= {"step": "fetch", "at": then, "due_at": then, "claim": None, "lease_until": None, "history": ""}
        body = json.dumps(event(id=key, thing=key)).encode()
        stack.sql(FORMAT_1_EVENT, **row, body=body, origin='{"verified": "ACME_SECRET", "headers": {}}')
        stack.sql(f"UPDATE events SET {way} WHERE key = :key", key=key)
    assert stack.run("receiver", "db", "upgrade").returncode == 0
    assert stack.post([event(id=key) for key in ways]).json["duplicates"] == 5
    stack.start_worker()
    stack.settle()
    handled = [seen["key"] for seen in stack.effects() if seen["resources"]]
    assert sorted(handled) == sorted(ways) and handled.index("paused") < handled.index("paused beside it")


def test_0005_opens_a_database_of_format_3_with_a_blocked_line_and_unhandled_events(stack):
    back_to(stack, "0004")
    then = times.now() - timedelta(minutes=5)
    attempt = {"number": 1, "step": "handle", "outcome": "done", "ended_at": times.iso(then), "ms": 1, "calls": []}
    unhandled = json.dumps(attempt | {"error": None, "detail": "No handler matches this event."}) + "\n"
    done = {"state": "done", "step": None, "due_at": None, "attempts": 1}
    rows = {
        "unhandled in format 2": done | {"history": unhandled},
        "handled": done | {"history": unhandled.replace("No handler matches this event", "Ran it")},
        "first": {"step": "throttled"},
        "second": {"step": "blocked"},
        "third": {"step": "blocked"},
    }
    for key, own in rows.items():
        row = {"key": key, "digest": digest("acme", "default", key), "subject": "1", "state": "pending", "attempts": 0}
        row |= {"at": then, "due_at": then, "claim": None, "lease_until": None, "history": "", **own}
        body = json.dumps(event(id=key, thing="1")).encode()
        stack.sql(FORMAT_1_EVENT, **row, body=body, origin='{"verified": "ACME_SECRET", "headers": {}}')
    assert stack.run("receiver", "db", "upgrade").returncode == 0
    assert [each["key"] for each in stack.events(unhandled=True)] == ["unhandled in format 2"]
    assert stack.post([event(id=key) for key in rows]).json["duplicates"] == 5
    stack.start_worker()
    stack.settle()
    assert [seen["key"] for seen in stack.effects() if seen["resources"]] == ["first", "second", "third"]


@pytest.mark.parametrize("theirs", ["3f2a9c", "0001"])
def test_another_apps_alembic_version_is_left_to_it(stack, theirs):
    back_to(stack, "base")
    stack.sql("INSERT INTO alembic_version VALUES (:theirs)", theirs=theirs)
    for _ in range(2):
        assert (result := stack.run("receiver", "db", "upgrade")).returncode == 0, result.stderr
    assert stack.post(event()).status_code == 200 and stack.sql("SELECT * FROM alembic_version") == [(theirs,)]
    assert "Migrations are up to date" in stack.cli("check").stdout


def test_another_apps_table_of_one_of_our_names_is_refused_in_one_line(lite):
    back_to(lite, "base")
    lite.sql("CREATE TABLE events (name TEXT)")
    result = lite.run("receiver", "db", "upgrade")
    assert (
        (result.returncode, result.stderr.count("\n")) == (1, 1)
        and "events" in result.stderr
        and "DATABASE_URL" in result.stderr
    )


@pytest.mark.skipif(not pgbouncer_program(), reason="PgBouncer is not installed")
@pytest.mark.parametrize("stack", ["postgresql"], indirect=True)
def test_a_release_behind_pgbouncer_leaves_no_lock_and_mends_a_sequence(stack, postgres, request):
    request.addfinalizer((pooler := PgBouncer(postgres).start()).kill)
    stack.post([event(), event()])
    stack.sql("ALTER SEQUENCE events_id_seq RESTART")
    assert stack.run("receiver", "db", "upgrade", DATABASE_URL=pooler.url(stack.env["DATABASE_URL"])).returncode == 0
    ours = "database = (SELECT oid FROM pg_database WHERE datname = current_database())"
    assert stack.count("pg_locks", f"locktype = 'advisory' AND {ours}") == 0
    assert stack.post(event()).json["accepted"] == 1
