"""RQ carries the work: its own tools tell the truth, Redis stays small, and no source can hold up another."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from rq import Queue
from rq.serializers import JSONSerializer

from tests.support.handlers import event
from tests.support.providers import acme
from tests.support.servers import wait_for
from tests.support.stack import source_settings
from webhook_receiver.store.dispatch import MAX_EVENTS, MAX_JOBS, TOP_UP_AT


def queue(stack, name):
    return Queue(name, connection=stack.valkey.client, serializer=JSONSerializer)


def add_sources(stack, count):
    names = [f"s{number}" for number in range(count)]
    stack.configure(**{k: v for name in names for k, v in source_settings(acme, stack.api.url, name).items()})
    return names


def test_a_queue_is_topped_up_once_it_is_half_empty(lite):
    lite.post([event() for _ in range(2 * MAX_JOBS * MAX_EVENTS)])
    waiting = queue(lite, "acme")
    lengths = []
    for _ in range(MAX_JOBS - TOP_UP_AT):
        waiting.pop_job_id()
        lite.post(event())
        lengths.append(len(waiting))
    assert lengths == [7, 6, 5, 8]


def test_each_source_has_a_capped_queue_of_event_ids_and_rq_info_shows_it(stack):
    stack.post([event() for _ in range(1500)])
    for _ in range(20):
        stack.post(event())
    stack.post([event(), event()], name="other")
    assert [job.args for job in queue(stack, "acme-other").jobs] == [[[1521, 1522]]]
    queued = [id for job in queue(stack, "acme").jobs for id in job.args[0]]
    assert queued == list(range(1, MAX_JOBS * MAX_EVENTS + 1))
    assert len(stack.valkey.client.keys("rq:job:*")) == MAX_JOBS + 1
    info = stack.run("rq", "info", "--raw", "--only-queues").stdout
    assert sorted(re.findall(r"queue (\S+) (\d+)", info)) == [("acme", str(MAX_JOBS)), ("acme-other", "1")]
    stack.start_worker()
    stack.settle(120)
    assert wait_for(lambda: not stack.valkey.client.keys("rq:job:*") and stack.valkey.client.dbsize() < 40)
    assert stack.count("effects") == 1522


def test_large_bodies_go_a_few_to_a_job(lite):
    lite.post([event(filler="x" * 3_000_000) for _ in range(3)])
    assert [job.args for job in queue(lite, "acme").jobs] == [[[1, 2]], [[3]]]


def test_rqs_own_worker_fetches_and_handles_one_queue(stack):
    stack.post([event(thing="first"), event(thing="second")])
    stack.post(event(thing="first"))  # only the job before it can queue this one
    stack.post(event(), name="other")
    stack.run_rqs_own_worker("acme")
    assert "Traceback" not in stack.log
    assert [len(seen["resources"]) for seen in stack.effects()] == [1, 1, 1]
    assert [e["source"] for e in stack.events(state="pending")] == ["other"]


def test_a_handlers_follow_up_jobs_run_now_and_later(stack):
    stack.start_worker()
    stack.post(event(id="e", do="follow up"))
    wait_for(lambda: len(stack.effects()) == 3)
    assert {seen["note"] for seen in stack.effects()} == {None, "e", "e, later"}


def test_a_follow_up_job_that_fails_is_kept_by_rq_and_logged_without_its_arguments(lite):
    lite.start_worker()
    job = queue(lite, "default").enqueue("builtins.int", "private")
    wait_for(lambda: job.id in queue(lite, "default").failed_job_registry)
    assert (
        f"job queue=default id={job.id} function=builtins.int error=ValueError" in lite.log
        and "private" not in lite.log
    )


def test_an_rq_job_that_cannot_be_run_does_no_harm_to_its_queue(lite):
    queue(lite, "acme").enqueue("app.worker.fetch.run", "acme", "default")  # as format 1 named its own
    lite.start_worker()
    assert lite.handled(event(thing="1"))["state"] == "done"
    assert len(lite.effects()) == 1 and "job queue=acme" in lite.log


def test_rq_jobs_that_rang_no_bell_are_found(lite):
    lite.post(event())
    lite.valkey.client.delete("receiver:queued", "receiver:bell")
    lite.start_worker()
    lite.settle()
    assert len(lite.effects()) == 1 and wait_for(lambda: not lite.valkey.client.exists("receiver:queued"))


@pytest.mark.parametrize("stuck_in", ["its API", "its handlers"])
def test_a_source_that_hangs_leaves_a_process_for_the_others(stack, stuck_in):
    gate = stack.api.hang("unused")
    stack.api.otherwise = lambda id: (id == "quick" or stuck_in != "its API" or gate.wait(60)) and {"id": id}
    stack.start_worker()
    stack.post([event(thing=str(number), do="pause") for number in range(1000)])
    if stuck_in == "its API":
        wait_for(lambda: len(stack.api.calls) == 2 * MAX_EVENTS)
    else:
        wait_for(lambda: len(list(stack.folder.glob("waiting-*"))) == 2)
    with ThreadPoolExecutor(50) as pool:  # nor does it block a post
        assert set(pool.map(lambda _: stack.post(event(do="pause")).status_code, range(50))) == {200}
    for number in range(1, 4):
        stack.post(event(thing="quick"), name="other")
        wait_for(lambda n=number: len(stack.effects()) == n)
    assert len(list(stack.folder.glob("waiting-*"))) <= 2


def test_with_more_hung_sources_than_processes_another_gets_the_next_free_one(lite):
    names = add_sources(lite, 8)
    gates = {name: lite.api.hang(name) for name in names}
    lite.start_worker()
    for name in names:
        lite.post(event(thing=name), name=name)
    wait_for(lambda: len(lite.api.calls) == 3)
    lite.post(event(thing="healthy"), name="other")
    gates[lite.api.paths()[0].rpartition("/")[2]].set()  # as that call's deadline would
    wait_for(lambda: len(lite.api.calls) >= 4)
    assert lite.api.paths()[3] == "/acme/things/healthy"


def test_a_busy_source_gives_way_to_another(lite):
    lite.post([event(do="nothing") for _ in range(600)], name="other")
    lite.post([event(do="nothing") for _ in range(600)])
    lite.start_worker(processes=1)
    lite.settle(90)
    order = re.findall(r"attempt source=acme/(\w+)", lite.log)
    assert min(order[:600].count(name) for name in ("default", "other")) >= MAX_EVENTS


def test_fifty_busy_sources_take_few_threads_and_few_keys(lite):
    lite.api.otherwise = lambda id: time.sleep(0.2) or {"id": id}
    for name in add_sources(lite, 50):
        lite.post([event(thing=str(number), do="nothing") for number in range(400)], name=name)
    assert len(lite.valkey.client.keys("rq:job:*")) < 500
    worker, threads = lite.start_worker(), []

    def has_made_many_calls():
        threads.append(sum(process.num_threads() for process in worker.family()))
        return len(lite.api.calls) >= 600

    wait_for(has_made_many_calls, 120)
    assert MAX_EVENTS < max(threads) < 150


def test_an_idle_worker_sends_redis_few_commands(lite):
    def sent():
        return lite.valkey.client.info("stats")["total_commands_processed"], time.monotonic()

    lite.start_worker()
    lite.handled(event())
    wait_for(lambda: lite.valkey.client.info("clients")["blocked_clients"] == 3)
    before, started = sent()
    time.sleep(12)
    after, ended = sent()
    assert (after - before) / (ended - started) < 6, json.dumps(lite.valkey.client.info("commandstats"))
