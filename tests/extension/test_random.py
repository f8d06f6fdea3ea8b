"""Seeded random events, API errors, pauses, replays, discards and kills. The promises hold through all of it."""

import json
import random
import time
from collections import Counter, defaultdict
from itertools import pairwise

import pytest

from tests.support.handlers import event
from tests.support.servers import wait_for
from webhook_receiver.store import counts

HANDLERS = """
def note(what, event):
    line = {"what": what, "id": event.id, "subject": event.payload["thing"], "pid": os.getpid(), "at": time.time()}
    with open("notes", "a") as out:
        out.write(json.dumps(line) + "\\n")

def job(token):
    with open("jobs", "a") as out:
        out.write(token + "\\n")
    if token.endswith("0") and not (failed := folder() / token).exists():
        failed.touch()
        raise ValueError("the job broke")

@on("acme", "plain", needs=())
@on("acme", "update")
def handle(event):
    note("start", event)
    try:
        time.sleep(event.payload["takes"])
        if event.payload["do"] == "pause" and not (paused := folder() / f"paused-{event.id}").exists():
            paused.touch()
            raise Paused(1, "Elsewhere answered 429")
        token = uuid.uuid4().hex
        record(event, token)
        (queue() if os.environ.get("WITH_PLAIN_QUEUE") else event).enqueue(job, token)
        if event.payload["do"] == "raise" and event.attempt == 1:
            raise ValueError("the handler broke")
    finally:
        note("end", event)
"""


@pytest.mark.parametrize("seed", [1, 2])
def test_the_promises_hold(stack, seed):
    assert stir(stack, seed) == {"lost": 0, "rolled back": 0}


def test_with_a_plain_queue_jobs_run_for_attempts_that_were_rolled_back(lite):
    lite.env["WITH_PLAIN_QUEUE"] = "1"
    assert stir(lite, seed=1)["rolled back"] > 0


def stir(stack, seed):
    """Make the trouble, and check the promises about events. Return how many jobs broke theirs."""
    dice, api_dice, versions = random.Random(seed), random.Random(-seed), Counter()

    def reply(id):
        if (roll := api_dice.random()) < 0.1:
            return ({}, 429, {"Retry-After": "1"}) if roll < 0.02 else ({}, 500)
        return {"version": versions[id]}

    stack.api.otherwise = reply
    stack.configure(RETRY_SCHEDULE=",".join(["0.1"] * 30), LEASE_SECONDS=10)
    stack.use_handlers(HANDLERS)
    workers, sent, replayed, discarded = [stack.start_worker(), stack.start_worker(processes=2)], [], Counter(), set()
    for _ in range(120):
        if (roll := dice.random()) < 0.7 or not sent:
            batch = [new_event(dice, versions) for _ in range(dice.choice([1, 1, 6]))]
            assert stack.post(batch + sent[-1:]).json["accepted"] == len(batch)
            sent += batch
        elif roll < 0.95:
            running = [
                key for (key,) in stack.sql("SELECT key FROM events WHERE claim IS NOT NULL AND provider = 'acme'")
            ]
            key, action = dice.choice(running or [dice.choice(sent)["id"]]), dice.choice(["replay", "discard"])
            stack.cli("events", action, "--find", key, "--yes")
            replayed.update([key]) if action == "replay" else discarded.add(key)
        else:
            for process in stack.listening(dice.choice(workers))[:1]:
                process.kill()
        time.sleep(0.02)
    stack.settle(60)

    effects = stack.effects()
    times_run, stored = (
        Counter(seen["key"] for seen in effects),
        {each["key"]: each for each in stack.events(provider="acme")},
    )
    assert set(stored) == {each["id"] for each in sent} - discarded
    for key, each in stored.items():  # once, and once more for a replay of one that was done
        assert each["state"] == "done"
        assert times_run[key] == [attempt["outcome"] for attempt in each["history"]].count("done") <= 1 + replayed[key]

    in_order = defaultdict(list)  # a retry or a replay gives up its place, and nothing else does
    for seen in effects:
        if seen["attempt"] == 1 and not replayed[seen["key"]]:
            in_order[seen["payload"]["thing"]].append(seen["payload"]["version"])
    assert all(each == sorted(each) for each in in_order.values())

    notes = sorted(
        map(json.loads, (stack.folder / "notes").read_text().splitlines()), key=lambda n: (n["subject"], n["at"])
    )
    for before, after in pairwise(notes):  # no overlap: nothing about its subject comes between a start and its end
        assert after["what"] == "start" or (before["what"], before["id"], before["pid"]) == (
            "start",
            after["id"],
            after["pid"],
        )

    fetched = [seen for seen in effects if seen["type"] == "update"]
    assert all(seen["resources"]["thing"]["version"] >= seen["payload"]["version"] for seen in fetched)  # no stale copy

    with stack.app.app_context():
        totals = {(key.provider, key.label, number) for key, number in counts.read("events").items() if number}
    assert totals == set(map(tuple, stack.sql("SELECT provider, state, count(*) FROM events GROUP BY provider, state")))
    wait_for(lambda: not stack.count("events", "claim IS NOT NULL OR due_at IS NOT NULL OR step IS NOT NULL"))

    committed, jobs_run = {seen["note"] for seen in effects}, set((stack.folder / "jobs").read_text().split())
    return {"lost": len(committed - jobs_run), "rolled back": len(jobs_run - committed)}


def new_event(dice, versions):
    versions[thing := f"thing{dice.randrange(6)}"] += 1
    does = dice.choices([None, "raise", "pause"], [40, 4, 1])[0]
    takes = dice.choices([0, 0.02, 0.3], [20, 8, 1])[0]
    return event(type=dice.choice(["update", "plain"]), thing=thing, version=versions[thing], do=does, takes=takes)
