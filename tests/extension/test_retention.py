from datetime import timedelta
from types import SimpleNamespace

import pytest
import sqlalchemy as sa

from tests.support.handlers import event
from tests.support.servers import wait_for
from tests.support.site import db
from tests.support.tables import events, refusals, resources
from webhook_receiver.lib import times
from webhook_receiver.store import counts
from webhook_receiver.worker import retention


def make_old(stack):
    old = times.now() - timedelta(days=31)
    stack.sql(sa.update(events).values(received_at=old, fresh_after=old))
    stack.sql(sa.update(refusals).values(last_at=old))
    stack.sql(sa.update(resources).values(touched_at=old))


def test_old_finished_things_go_by_themselves_and_unfinished_ones_stay(stack):
    worker = stack.start_worker()
    stack.handled(event(id="done", thing="1", revision=2))
    stack.handled(event(id="superseded", thing="1", revision=1))
    stack.handled(event(id="failed", thing="2", do="raise"))
    stack.post(event(at="2020-01-01T00:00:00Z"))
    worker.kill()
    stack.configure(RETRY_SCHEDULE="600")
    stack.start_worker()
    stack.post(event(id="pending", thing="3", do="raise"))
    wait_for(lambda: stack.events()[-1]["attempts"])
    make_old(stack)
    stack.post(event(id="recent", thing="4"))

    wait_for(
        lambda: [e["key"] for e in stack.events()] == ["failed", "pending", "recent"] and stack.stored("thing", "4")
    )
    wait_for(lambda: (stack.count("resources"), stack.count("rejections"), len(stack.effects())) == (2, 0, 2))
    assert stack.stored("thing", "3") and stack.count("event_resources") == 3
    with stack.app.app_context():
        assert {key.label: n for key, n in counts.read("events").items() if n} == {"failed": 1, "pending": 1, "done": 1}


def test_a_replay_restarts_the_clock(stack):
    stack.start_worker()
    stack.post([event(id="replayed"), event(id="left")])
    stack.settle()
    stack.servers[0].kill()
    make_old(stack)
    stack.cli("events", "replay", 1, "--yes")
    stack.start_worker()
    wait_for(lambda: len(stack.effects()) == 3)
    with stack.app.app_context():
        retention.prune()
    wait_for(lambda: [e["key"] for e in stack.events()] == ["replayed"])


@pytest.mark.parametrize("when", ["", "DEFERRABLE INITIALLY DEFERRED"])
def test_a_foreign_key_keeps_its_own_event_and_no_other(stack, when):
    stack.post([event() for _ in range(600)])
    stack.cli("events", "discard", "--state", "pending", "--yes")
    stack.sql(f"CREATE TABLE notes (event_id BIGINT REFERENCES events (id) {when})")
    stack.sql("INSERT INTO notes VALUES (1), (300)")
    make_old(stack)
    with stack.app.app_context():
        wait_for(lambda: not retention.prune())
    assert stack.sql("SELECT id FROM events ORDER BY id") == [(1,), (300,)]


def test_pruning_takes_small_batches(stack):
    stack.post([event() for _ in range(1200)])
    stack.cli("events", "discard", "--state", "pending", "--yes")
    make_old(stack)
    with stack.app.app_context():
        assert (retention.prune(), 700 <= stack.count("events") < 1200) == (True, True)
        wait_for(lambda: not retention.prune())
    assert stack.count("events") == 0


def test_rows_that_are_slow_to_delete_do_not_keep_the_pool_from_its_loop(stack, monkeypatch):
    """A foreign key with no index makes each row slow. Here the clock moves 30 ms for each."""
    stack.post([event() for _ in range(500)])
    stack.cli("events", "discard", "--state", "pending", "--yes")
    make_old(stack)
    monkeypatch.setattr(retention, "time", SimpleNamespace(monotonic=lambda: -0.03 * stack.count("events")))
    with stack.app.app_context():
        assert (retention.prune(), stack.count("events")) == (True, 495)


def test_folding_keeps_the_totals_and_merges_old_minutes(stack):
    total, old, recent = (counts.Count("deliveries", "acme", "default", "accepted", minute) for minute in (0, 5, 20))
    with stack.app.app_context():
        for _ in range(2):
            with db.engine.begin() as connection:
                for writer in "ab":
                    counts.add(connection, counts.Changes({total: 3, old: 1, recent: 2}), writer)
            counts.fold(oldest_minute=10)
        assert (counts.read("deliveries"), counts.read("deliveries", 1)) == ({total: 24}, {recent: 8})
    assert stack.count("counts") == 2
