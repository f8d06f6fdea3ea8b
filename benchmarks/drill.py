"""`make drill`: send events while everything is killed, then count what was lost or repeated.

The counts come from the sender's own record and the handler's own table, not from the receiver.
"""

import argparse
import json
import random
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import cycle

import sqlalchemy as sa

from app.providers import ENABLED, load
from tests.app.stack import AppStack
from tests.support.servers import Postgres, free_port, wait_for
from tests.support.stack import TOKEN, source_settings
from webhook_receiver import sandbox
from webhook_receiver.lib import http, times

SETTINGS = {
    "HANDLERS": "benchmarks.drill_handlers",
    "LEASE_SECONDS": 5,
    "SWEEP_SECONDS": 2,
    "RETRY_SCHEDULE": ",".join(["0.5"] * 30),
    "LINKED2_DEDUPE_WINDOW": 7200,  # a copy may come many minutes later, and after the window it is new by design
}
SECONDS_BETWEEN_KILLS, TIME_LIMIT = 2, 1800


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--no-sweep", action="store_true", help="switch the sweep off, to see the drill fail")
    parser.add_argument("--plain-queue", action="store_true", help="use queue() for the jobs, to see the drill fail")
    options = parser.parse_args()
    with ExitStack() as cleanup:
        postgres = Postgres().start()
        cleanup.callback(postgres.remove)
        api = f"http://127.0.0.1:{free_port()}"
        sources = {name: value for module in load() for name, value in source_settings(module, api).items()}
        stack = AppStack(
            cleanup.enter_context(tempfile.TemporaryDirectory()), postgres.new_database(), **sources, **SETTINGS
        )
        cleanup.callback(stack.close)
        stack.env["DRILL_WITHOUT_SWEEP"] = "1" if options.no_sweep else ""
        stack.env["DRILL_WITH_PLAIN_QUEUE"] = "1" if options.plain_queue else ""
        stack.sql("CREATE TABLE jobs_run (token TEXT)")
        start_failing_api(stack, api)
        victims = {"web": stack.start_web(), "worker 1": stack.start_worker(), "worker 2": stack.start_worker()}
        return run(stack, {**victims, "Redis": stack.valkey, "PostgreSQL": postgres}, options)


def failing_api():
    return sandbox.create_sandbox(TOKEN, load())


def start_failing_api(stack, url):
    app = "benchmarks.drill:failing_api()"
    stack.spawn(
        ["gunicorn", "-c", "/dev/null", "--no-control-socket", "--threads", 8, app],
        GUNICORN_CMD_ARGS=f"--bind {url[7:]}",
    )
    fault = json.dumps({"status": 500, "times": 10**9, "chance": 0.1}).encode()
    headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
    for provider in ENABLED:
        assert wait_for(lambda p=provider: try_request("PUT", f"{url}/control/{p}/fault", headers, fault)) == 200


def run(stack, victims, options):
    shuffler, started = random.Random(options.seed), time.monotonic()
    providers = zip(range(options.events), cycle(ENABLED))
    events = [(provider, {**stack.sample(provider, about=n + 1), "drill": n}) for n, provider in providers]
    deliveries = events + shuffler.sample(events, len(events) // 5)
    shuffler.shuffle(deliveries)
    kills, deadline = Counter(), started + TIME_LIMIT

    with ThreadPoolExecutor(8) as pool:
        sends = [pool.submit(deliver, stack, provider, body, deadline) for provider, body in deliveries]
        handled = 0
        # Whole rounds of kills: at least two, and more until sending is over and the backlog stops falling.
        while time.monotonic() < deadline:
            for name in shuffler.sample(list(victims), len(victims)):
                time.sleep(SECONDS_BETWEEN_KILLS)
                victims[name].kill()
                time.sleep(shuffler.random())
                victims[name].start()
                kills[name] += 1
            before, handled, sent = handled, count(stack, "effects"), sum(send.done() for send in sends)
            print(
                f"{time.monotonic() - started:4.0f} s: {sent} of {len(sends)} delivered, {handled} handled", flush=True
            )
            if (
                kills["web"] >= 2
                and sent == len(sends)
                and handled in (before, *range(int(len(events) * 0.95), len(events) + 1))
            ):
                break

    last_change, waiting = time.monotonic(), None
    while waiting != 0 and time.monotonic() - last_change < 30:  # now it is left alone to finish
        time.sleep(1)
        before, waiting = (
            waiting,
            count(stack, "events", "state = 'pending'") + stack.valkey.client.llen("rq:queue:default"),
        )
        if waiting != before:
            last_change = time.monotonic()

    acknowledged = {body["drill"] for (_, body), send in zip(deliveries, sends, strict=True) if send.result()[0]}
    rows = [seen.split() for (seen,) in stack.sql("SELECT seen FROM effects")]
    effects = Counter(int(number) for number, _, _ in rows)
    committed = {token for _, _, token in rows}
    jobs_run = Counter(token for (token,) in stack.sql("SELECT token FROM jobs_run"))
    result = {
        "acknowledged": len(acknowledged),
        "lost": len(acknowledged - set(effects)),
        "repeated": sum(times > 1 for times in effects.values()),
        "handled without resources": sum(resources == "0" for _, resources, _ in rows),
        "jobs lost": len(committed - set(jobs_run)),
        "jobs of attempts that were rolled back": len(set(jobs_run) - committed),
    }
    calls = dict(stack.sql("SELECT label, sum(value) FROM counts WHERE name = 'api_calls' GROUP BY label"))
    print(f"killed: {', '.join(f'{name} {kills[name]} times' for name in victims)}")
    print(f"requests: {sum(send.result()[1] for send in sends)}, in {time.monotonic() - started:.0f} s")
    print(f"API calls: {sum(calls.values())}, of which {sum(calls.values()) - calls.get('200', 0)} failed")
    print(f"jobs that ran more than once, as they may: {sum(times > 1 for times in jobs_run.values())}")
    print(", ".join(f"{name} {number}" for name, number in result.items()))
    return int(list(result.values()) != [options.events, 0, 0, 0, 0, 0])


def deliver(stack, provider, body, deadline):
    """Retry until the answer is 2xx, as a provider does. Returns whether it was, and how many tries it took."""
    tries = 0
    while time.monotonic() < deadline:
        if stack.source(provider).max_age <= 300:  # these sign the time of sending, not of the event
            sandbox.restamp(stack.context.modules[provider], body, times.now())
        path, raw, headers = stack.signed(body, provider)
        tries += 1
        if 200 <= (try_request("POST", stack.url + path, headers, raw) or 0) < 300:
            return True, tries
        time.sleep(0.3)
    return False, tries


def try_request(*arguments):
    with suppress(http.NoReply):
        return http.request(*arguments).status


def count(stack, *what):
    try:
        return stack.count(*what)
    except sa.exc.OperationalError:  # a connection from before the last kill
        return stack.count(*what)


if __name__ == "__main__":
    sys.exit(main())
