"""The measurements. Each yields (measure, contender, value) with the contenders taking turns."""

import base64
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from benchmarks import api, history
from benchmarks.contenders import SECRET, make_events
from tests.support.servers import wait_for
from tests.support.stack import PASSWORD
from webhook_receiver.lib import http
from webhook_receiver.lib.streams import MIB
from webhook_receiver.store import counts
from webhook_receiver.worker import retention, sweep

# A shared machine's speed drifts within seconds, so turns are short and many.
SECONDS, TURNS = 2, 5
WARM_UP = 3  # Seconds in which every process of a worker starts its threads, and opens its connections to the API.


def acknowledging(contenders):
    for contender in contenders * TURNS:
        contender.clear()
        rate, p99 = contender.load(SECONDS)
        yield "singles a second", contender.name, rate
        yield "singles p99 ms", contender.name, p99


def acknowledging_beside_a_worker(contenders):
    for contender in contenders * TURNS:
        contender.clear()
        worker = contender.start_worker()
        contender.post(next(make_events(1)))
        wait_for(contender.done)
        yield "singles a second, worker running", contender.name, contender.load(SECONDS)[0]
        worker.kill()


def batches(releases, textbook):
    turn = [*((release, 500, 5) for release in releases), (textbook, 500, 1)]
    for contender, size, times in turn * TURNS + [(releases[0], 5000, 1)]:
        contender.clear()
        seconds = median(contender.post(list(make_events(size))) for _ in range(times))
        yield f"batch of {size} ms", contender.name, seconds * 1000


def draining(contenders, subject=None):
    for contender in contenders:
        size = 150 if contender.name == "textbook" else 5000
        contender.clear()
        for start in range(0, size, 500):
            contender.post(list(make_events(min(500, size - start), subject)))
        worker = contender.start_worker()
        wait_for(contender.done)
        time.sleep(WARM_UP)
        first, started = contender.done(), time.perf_counter()
        time.sleep(4)
        last, seconds = contender.done(), time.perf_counter() - started
        worker.kill()
        assert last < size, "the backlog ran out"
        yield f"handled a second{', one subject' if subject else ''}", contender.name, (last - first) / seconds


def idle_latency(product):
    product.clear()
    worker, delays = product.start_worker(), []
    for number, event in enumerate(make_events(13)):
        time.sleep(0.3)
        posted = time.time()
        product.post(event)
        time.sleep(0.2)  # polling now would slow what is being timed
        wait_for(lambda n=number: product.done() > n)
        delays.append(
            max(float(seen.split()[-1]) for (seen,) in product.stack.sql("SELECT seen FROM effects")) - posted
        )
    worker.kill()
    yield "post to handler ms, less the API's", product.name, (median(delays[4:]) - api.DELAY) * 1000


def memory(product):
    """Peaks in the second and the last of six spells of load. Pages that processes share are counted once."""
    product.clear()
    worker = product.start_worker()
    for spell in range(6):
        peaks = {"web": 0, "worker": 0}
        with ThreadPoolExecutor(1) as pool:
            load = pool.submit(product.load, 8)
            while not load.done():
                for name, server in (("web", product.web), ("worker", worker)):
                    peaks[name] = max(peaks[name], sum(process.memory_full_info().pss for process in server.family()))
                time.sleep(1)
            load.result()
        for name, peak in peaks.items() if spell in (1, 5) else ():
            yield f"{name} MB, {'early' if spell == 1 else 'late'}", product.name, peak / MIB
    worker.kill()


def large_backlog(product):
    """100,000 single events with no worker, then one worker until they are all handled."""
    product.clear()
    while (stored := product.stack.count("events")) < 100_000:
        product.load(60, most=min(20_000, 100_000 - stored))
    yield ("Redis MB at 100,000 waiting", product.name, product.stack.valkey.client.info("memory")["used_memory"] / MIB)
    seconds = _drain(product, 100_000)
    yield "handled a second, from 100,000", product.name, 100_000 / seconds


def campaign(product, size=20_000):
    """Statuses of as many messages, in batches of 500, under Comapi's default API_RATE."""
    for name, needs_nothing in (("needs=()", "1"), ("a call for each", "")):
        product.clear()
        for _ in range(size // 500):
            product.post(list(make_events(500)))
        settings = {"COMAPI_API_RATE": "", "BENCH_NEEDS_NOTHING": needs_nothing}
        if needs_nothing:
            yield f"campaign of {size:,}, seconds", name, _drain(product, size, **settings)
            continue
        # It would take hours, so count what two windows of the budget let through.
        worker = product.stack.start_worker(**settings)
        time.sleep(70)
        yield f"campaign of {size:,}, seconds", f"{name}, projected", size / (product.done() / 2) * 60
        worker.kill()


def many_sources(product):
    """With 20 loaded sources and with 2,000: an idle worker, the overview, and 2,000 events spread over them all."""
    stack = product.stack
    stack.sql("CREATE TABLE customer (name TEXT PRIMARY KEY, secret TEXT)")
    stack.env["HANDLERS"] = "benchmarks.handlers,benchmarks.customers"
    product.web.kill()
    product.web = product.start_web()
    for count in (20, 2000):
        label = f"{count:,} sources"
        product.clear()
        for number in range(stack.count("customer"), count):
            stack.sql("INSERT INTO customer VALUES (:name, :secret)", name=f"c{number}", secret=SECRET)
        time.sleep(2)
        for number, event in enumerate(make_events(2000)):
            product.post(event, f"c{number % count}")
        yield "seconds for 2,000 events, with the worker's start", label, _drain(product, 2000)
        yield "overview ms", label, median(_timed(_get, product, "/dashboard/") for _ in range(5))

        worker = product.start_worker()
        product.post(next(make_events(1)), "c0")
        time.sleep(3)
        before = _cpu_seconds(worker)
        time.sleep(30)
        yield "idle worker, % of a core", label, (_cpu_seconds(worker) - before) / 30 * 100
        worker.kill()


def _cpu_seconds(server):
    return sum(process.cpu_times().user + process.cpu_times().system for process in server.family())


def _drain(product, size, **settings):
    started, worker = time.perf_counter(), product.stack.start_worker(**settings)
    while product.stack.sql("SELECT sum(value) FROM counts WHERE label = 'pending'")[0][0]:
        assert time.perf_counter() - started < 3000, "the backlog did not drain"
        time.sleep(0.5)
    seconds = time.perf_counter() - started
    worker.kill()
    assert product.stack.count("effects") == size
    return seconds


def prepare_history(product, total):
    worker = product.start_worker()
    product.post(next(make_events(1)))
    wait_for(product.done)
    worker.kill()
    history.fill(product.stack, total)
    product.tidy()
    product.name = f"at {total:,}:"


def with_history(products):
    pages = {product: _pages(product) for product in products}
    for name in pages[products[0]]:
        for product in products * 3 * TURNS:
            yield f"page ms: {name}", product.name, _timed(_get, product, pages[product][name])
    for product in products * 3 * TURNS:
        with product.stack.app.app_context():
            yield (
                "sweep ms",
                product.name,
                _timed(lambda: (sweep.sweep(), sweep.dispatch_due(), counts.fold(1), retention.prune())),
            )
    for product in products * 2:
        yield "ms for 1,000 singles", product.name, 1_000_000 / product.load(SECONDS)[0]


def _pages(product):
    ((id, subject),) = product.stack.sql("SELECT id, subject FROM events WHERE id = 5000")
    events, day = "/dashboard/events", time.strftime("%Y-%m-%d", time.gmtime(time.time() - 20 * 86400))
    return {
        "overview": "/dashboard/",
        "events": events,
        "one event": f"{events}/{id}",
        "find by id": f"{events}?find={subject}",
        "by state": f"{events}?state=failed",
        "by type": f"{events}?type=message.failed",
        "by provider": f"{events}?provider=comapi",
        "by source": f"{events}?provider=comapi&source=second",
        "by time": f"{events}?until={day}",
        "metrics": "/metrics",
    }


def _get(product, path):
    basic = base64.b64encode(f"admin:{PASSWORD}".encode()).decode()
    assert http.request("GET", product.stack.url + path, {"Authorization": f"Basic {basic}"}).status == 200


def _timed(action, *arguments):
    started = time.perf_counter()
    action(*arguments)
    return (time.perf_counter() - started) * 1000
