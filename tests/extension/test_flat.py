"""No step's cost follows the size of a backlog.

Cost is counted, never timed: in rows read on PostgreSQL, and in the virtual machine's steps on SQLite. Each step
is costed beside a backlog, and again beside one ten times as large.
"""

import os
from datetime import timedelta

import pytest
import sqlalchemy as sa

from tests.support.handlers import event
from tests.support.tables import events
from webhook_receiver.lib import times
from webhook_receiver.store import database, replay
from webhook_receiver.store import events as stored
from webhook_receiver.store.events import Filter
from webhook_receiver.worker import job, liveness, retention, sweep

SMALLER = int(os.environ.get("FLAT_BACKLOG", 1500))  # FLAT_BACKLOG=20000 pytest -s prints the manual's figures
FILL = """
WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count})
INSERT INTO events (provider, source, type, short_type, key, subject, test, received_at, fresh_after, state, step,
                    due_at, body, origin)
SELECT 'acme', :source, 'update', 'update', '', {subject}, false, {at}, {at}, :state, :step, {due_at}, :body,
       '{{"headers": {{}}}}'
FROM numbers
"""
ROWS_READ = """
SELECT (SELECT seq_tup_read FROM pg_stat_user_tables WHERE relname = 'events')
     + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname = 'events')
"""


@pytest.fixture(autouse=True)
def _no_hurry(monkeypatch):
    """On a busy machine, an RQ job would otherwise hand events back, and cost less."""
    monkeypatch.setattr("webhook_receiver.worker.heartbeat.TIME_SLICE", 600)
    monkeypatch.setattr("webhook_receiver.fetching.fetch.RUN_SECONDS", 600)


def fill(stack, count, state="pending", step=None, source="default", subject="'thing ' || n", days_ago=1):
    """Add events by SQL, received a millisecond apart. All that wait are due at one moment, as after a replay."""
    stack.filled_from = times.now() - timedelta(days=days_ago)
    start = stack.filled_from.timestamp()
    if stack.env["DATABASE_URL"]:
        at, due_at = f"to_timestamp({start} + n * 0.001)", f"to_timestamp({start})"
    else:
        at = f"strftime('%Y-%m-%d %H:%M:%f', {start} + n * 0.001, 'unixepoch') || '000'"
        due_at = f"datetime({start}, 'unixepoch') || '.000000'"
    statement = FILL.format(count=count, subject=subject, at=at, due_at=due_at if step else "NULL")
    stack.sql(statement, source=source, state=state, step=step, body=b"{}")


class Meter:
    def __init__(self, stack, postgres):
        self.stack, self.postgres, self.steps = stack, postgres, 0
        with stack.app.app_context():
            for engine in () if postgres else (database.engine(), database.inbox_engine()):
                sa.event.listen(engine, "connect", lambda raw, _: raw.set_progress_handler(self._count, 10))

    def cost(self, step):
        with self.stack.app.app_context():
            before = self._reading()
            step()
            return self._reading() - before

    def _count(self):
        self.steps += 1

    def _reading(self):
        """A connection reports what it has read when it ends."""
        self.stack.client.get("/healthz")  # after which the inbox has given its connection back
        database.disconnect()
        if not self.postgres:
            return self.steps
        name = self.stack.env["DATABASE_URL"].rpartition("/")[2]
        self.postgres.run(f"SELECT pg_terminate_backend(pid, 20000) FROM pg_stat_activity WHERE datname = '{name}'")
        return int(self.stack.sql(ROWS_READ)[0][0])


def handle_ten(stack, source="default"):
    stack.post([event(thing="topic", do="nothing") for _ in range(10)], name=source)
    last = stack.sql(sa.select(sa.func.max(events.c.id)))[0][0]
    job.run(list(range(last - 9, last + 1)))
    assert stack.sql(sa.select(events.c.state).where(events.c.id == last)) == [("done",)]


def take_first_run(stack):
    first = stack.sql("SELECT min(id) FROM events WHERE id > :known", known=stack.last_done)[0][0]
    job.run(list(range(first, first + 40)))
    stack.last_done = first + 39
    assert stack.count("events", f"id = {first + 39} AND state = 'done'")


def chores():
    sweep.dispatch_due(), sweep.sweep(), retention.prune(), liveness.workers()


def lists():
    stored.page(Filter("acme", "default", state="failed"), 50)
    stored.page(Filter(unhandled=True), 50)
    assert ("acme", "old") in stored.last_received()


def replay_two_batches(stack, **fields):
    """Take them from the latest fill, since an event that waits already costs more to replay, at any backlog."""
    batches = replay.replay(Filter(**fields, since=stack.filled_from))
    assert [next(batches), next(batches)] == [500, 500]
    batches.close()


CASES = {
    "a webhook behind throttled events": ({"step": "throttled"}, lambda stack: stack.post(event())),
    "the chores, with blocked subjects": ({"step": "blocked", "subject": "'thing ' || n / 2"}, lambda stack: chores()),
    "the chores, with ready events": ({"step": "fetch"}, lambda stack: chores()),
    "events beside another source's topic": ({"step": "fetch", "subject": "'topic'", "source": "other"}, handle_ten),
    "a run from one subject's line": ({"step": "blocked", "subject": "'topic'"}, take_first_run),
    "lists beside done events": ({"state": "done"}, lambda stack: lists()),
    "lists beside another source's failures": ({"state": "failed", "source": "other"}, lambda stack: lists()),
    "a replay of failed events": ({"state": "failed"}, lambda stack: replay_two_batches(stack, state="failed")),
    "a replay of one source": (
        {"state": "done"},
        lambda stack: replay_two_batches(stack, provider="acme", source="default"),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stack", "statistics"),
    [("sqlite", "none"), ("postgresql", "none"), ("postgresql", "stale"), ("postgresql", "fresh")],
    indirect=["stack"],
)
@pytest.mark.parametrize("case", CASES)
def test_the_cost_is_flat(stack, statistics, case, request):
    backlog, step = CASES[case]
    postgres = request.getfixturevalue("postgres") if stack.env["DATABASE_URL"] else None
    if postgres:
        stack.sql("ALTER TABLE events SET (autovacuum_enabled = off)")
    fill(stack, 3 * SMALLER, state="done", source="old", days_ago=2)
    stack.sql("INSERT INTO counts VALUES ('events', 'acme', 'old', 'done', 0, 'all', 1)")
    stack.last_done = 3 * SMALLER
    if statistics == "stale":
        stack.sql("ANALYZE events")
    meter, costs = Meter(stack, postgres), []
    for more, days_ago in ((SMALLER, 1), (9 * SMALLER, 0.5)):
        fill(stack, more, days_ago=days_ago, **backlog)
        if statistics == "fresh":
            stack.sql("ANALYZE events")
        stack.valkey.client.flushall()
        costs.append(meter.cost(lambda: step(stack)))
    print(f"\n{case}, {request.node.callspec.params['stack']}, {statistics}: {costs}")
    assert costs[0] > 0 and costs[1] < 1.5 * costs[0] + 200, costs
