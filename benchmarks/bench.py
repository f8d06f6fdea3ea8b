"""`make bench`: the receiver beside its peers, on SQLite and PostgreSQL. docs/performance.md has the method."""

import argparse
import os
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from statistics import median

from benchmarks import measures, report
from benchmarks.contenders import CeleryThreads, OtherRelease, Product, Textbook, VerifyOnly, Webhook
from tests.support.servers import Postgres, Server, free_port
from tests.support.tls import make_certificate

PARTS = ("drain", "peers", "memory", "campaign", "history", "sources", "backlog")


def main():
    """Run the chosen parts on each database, and print the medians."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=PARTS, default=PARTS[:-1], help="backlog is long, and not a default"
    )
    parser.add_argument("--databases", nargs="+", choices=["SQLite", "PostgreSQL"], default=["SQLite", "PostgreSQL"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--chart", type=Path, help="write a chart of the peers here, as SVG")
    parser.add_argument("--against", type=Path, help="an installed checkout of another release, to run beside")
    options = parser.parse_args()
    OtherRelease.checkout = options.against and options.against.resolve()
    results = {}
    for database in options.databases:
        samples = defaultdict(list)
        for part in options.parts:
            for measure, contender, value in run(part, database, options.rounds):
                print(f"{database}: {measure}: {contender} {value:.1f}", file=sys.stderr, flush=True)
                samples[measure, contender].append(value)
        results[database] = {key: median(values) for key, values in samples.items()}
    print(f"\nMedians over {options.rounds} rounds, on {os.cpu_count()} cores\n\n{report.table(results)}")
    if options.chart:
        options.chart.write_text(report.chart(results))


def run(part, database, rounds):
    """Start the servers that one part needs, and yield each of its samples as (measure, contender, value)."""
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        port = free_port()
        certificate, trust_store = make_certificate(folder)
        api = Server([sys.executable, "-m", "benchmarks.api", port, certificate]).start()
        cleanup.callback(api.kill)
        postgres = None
        if database == "PostgreSQL":
            postgres = Postgres().start()
            cleanup.callback(postgres.remove)

        def start(kind):
            database_url = postgres.new_database() if postgres else None
            contender = kind(Path(tempfile.mkdtemp(dir=folder)), database_url, f"https://127.0.0.1:{port}", trust_store)
            cleanup.callback(contender.stack.close)
            contender.load(1)  # to warm it up
            contender.clear()
            return contender

        product = start(Product)
        releases = [product]
        if OtherRelease.checkout and part in ("drain", "peers", "memory"):
            releases.append(start(OtherRelease))
        if part == "drain":
            everyone = [*releases, start(CeleryThreads), start(Textbook)]
            for _ in range(2 * rounds):
                yield from measures.draining(everyone)
            yield from measures.draining(releases * rounds, subject="one")
        elif part == "peers":
            textbook = start(Textbook)
            everyone = [*releases, textbook, start(Webhook), start(VerifyOnly)]
            for _ in range(rounds):
                yield from chain(
                    measures.acknowledging(everyone),
                    measures.acknowledging_beside_a_worker([product, textbook]),
                    measures.batches(releases, textbook),
                    measures.idle_latency(product),
                )
        elif part == "memory":
            for release in releases:
                yield from measures.memory(release)
        elif part == "campaign":
            yield from measures.campaign(product)
        elif part == "sources":
            yield from measures.many_sources(product)
        elif part == "backlog":
            yield from measures.large_backlog(product)
        else:
            measures.prepare_history(product, 100_000)
            larger = start(Product)
            measures.prepare_history(larger, 1_000_000)
            for _ in range(rounds):
                yield from measures.with_history([larger, product])


if __name__ == "__main__":
    main()
