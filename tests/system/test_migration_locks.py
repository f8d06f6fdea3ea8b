"""A migration beside a running receiver, a backup and another release, on PostgreSQL."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import psycopg
import pytest

from tests.support.handlers import event
from tests.support.servers import PgBouncer, pgbouncer_program, wait_for
from webhook_receiver.store import versions

on_postgresql = pytest.mark.parametrize("stack", ["postgresql"], indirect=True)
ADD_COLUMN = 'op.add_column("events", sa.Column("mine", sa.Text))'
IMPATIENT = "from webhook_receiver.standalone import migration_locks; migration_locks.PATIENCE = 0"


def add_migration(stack, *lines):
    with stack.app.app_context():
        head = versions.scripts().get_current_head()
    text = "import pathlib, time\nimport sqlalchemy as sa\nfrom alembic import op\n"
    text += f"revision, down_revision = 'mine', {head!r}\ndef upgrade():\n    " + "\n    ".join(lines)
    (stack.folder / "app/migrations/versions/mine.py").write_text(text)


def upgrade(stack, **env):
    return stack.spawn([*stack.receiver, "db", "upgrade"], **env).process


def upgrade_impatiently(stack):
    command = [sys.executable, "-c", f"{IMPATIENT}; from app.__main__ import main; main()", "db", "upgrade"]
    return subprocess.run(command, cwd=stack.folder, env=stack.env, capture_output=True, text=True, timeout=30)


def backup(stack):
    """A transaction that holds the lock that pg_dump does."""
    connection = psycopg.connect(stack.env["DATABASE_URL"], application_name="pg_dump")
    connection.execute("LOCK events IN ACCESS SHARE MODE")
    return connection


def is_waiting(stack):
    return stack.count("pg_stat_activity", "wait_event_type = 'Lock' AND datname = current_database()")


@on_postgresql
@pytest.mark.parametrize("pooled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_webhooks_are_stored_while_a_migration_waits_behind_a_backup(stack, postgres, request, pooled):
    url = stack.env["DATABASE_URL"]
    if pooled:
        if not pgbouncer_program():
            pytest.skip("PgBouncer is not installed")
        pooler = PgBouncer(postgres).start()
        request.addfinalizer(pooler.kill)
        url = pooler.url(url)
    add_migration(stack, 'op.create_table("mine", sa.Column("id", sa.Integer))', ADD_COLUMN)
    with backup(stack):
        release = upgrade(stack, DATABASE_URL=url)
        for _ in range(2):
            wait_for(lambda: is_waiting(stack))
            assert stack.post(event()).status_code == 200
    assert release.wait(60) == 0, stack.log
    assert stack.count("events", "mine IS NULL") == 2
    assert stack.log.count("pg_dump") == 1
    with psycopg.connect(url, autocommit=True) as after:  # PgBouncer lends each of its connections in turn.
        assert {after.execute("SHOW lock_timeout").fetchone() for _ in range(4)} == {("0",)}


@on_postgresql
def test_in_the_end_a_migration_names_what_blocks_it_and_changes_nothing(stack):
    add_migration(stack, 'op.create_table("mine", sa.Column("id", sa.Integer))', ADD_COLUMN)
    with backup(stack) as blocker, psycopg.connect(stack.env["DATABASE_URL"], application_name="bystander") as other:
        other.execute("LOCK effects IN ACCESS SHARE MODE")
        result = upgrade_impatiently(stack)
        assert f"process {blocker.info.backend_pid} (pg_dump" in result.stderr
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "events" in result.stderr and "bystander" not in result.stderr
    assert stack.count("pg_tables", "tablename = 'mine'") == 0


@on_postgresql
@pytest.mark.slow
def test_a_migration_that_has_committed_a_part_is_not_run_again(stack):
    create = 'op.create_table("mine", sa.Column("id", sa.Integer))'
    add_migration(stack, create, "with op.get_context().autocommit_block(): pass", ADD_COLUMN)
    long_wait = "wait_event_type = 'Lock' AND datname = current_database() AND now() - query_start > '2s'"
    with backup(stack):
        release = upgrade(stack)
        wait_for(lambda: stack.count("pg_stat_activity", long_wait))
    assert release.wait(60) == 0, stack.log


@on_postgresql
def test_releases_take_turns_and_succeed_where_idle_transactions_are_ended(stack, postgres):
    wait_at_gate = "while not pathlib.Path('go').exists(): time.sleep(0.05)"
    add_migration(stack, ADD_COLUMN, "pathlib.Path('begun').touch()", wait_at_gate)
    name = stack.env["DATABASE_URL"].rpartition("/")[2]
    postgres.run(f"ALTER DATABASE {name} SET idle_in_transaction_session_timeout = '500ms'")
    first = upgrade(stack)
    wait_for((stack.folder / "begun").exists)
    long_idle = f"datname = '{name}' AND state = 'idle in transaction' AND now() - state_change > '1s'"
    wait_for(lambda: postgres.run(f"SELECT 1 FROM pg_stat_activity WHERE {long_idle}"), 10)
    second = upgrade(stack)
    wait_for(lambda: "Waiting for another" in stack.log)
    stack.open_gate()
    assert (first.wait(60), second.wait(60)) == (0, 0), stack.log


@pytest.mark.slow
def test_on_sqlite_a_writer_that_blocks_a_migration_is_reported_in_one_line(lite):
    add_migration(lite, ADD_COLUMN)
    with closing(sqlite3.connect(lite.folder / "instance/receiver.db")) as writer:
        writer.execute("BEGIN IMMEDIATE")
        result = upgrade_impatiently(lite)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "another process" in result.stderr
