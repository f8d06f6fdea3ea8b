"""One RQ worker process. It outlives Redis, renews its claims, and stops gently."""

import logging
import os
import signal
import threading
import time
from contextlib import suppress
from types import TracebackType
from typing import Any

from flask import Flask
from redis import RedisError
from rq import SimpleWorker
from rq.exceptions import StopRequested
from rq.job import Job
from rq.serializers import JSONSerializer

from app import queue
from app.config import settings
from app.lib import logs, stop
from app.store.database import describe
from app.worker import claims, fetch


class Worker(SimpleWorker):
    """Runs jobs without forking for each, which would cost more than most jobs do."""

    max_connection_wait_time = 1.0

    def request_stop(self, signum: int, frame: object) -> None:
        # RQ abandons its job on a second signal, and Heroku sends every process several.
        if not stop.asked:
            stop.ask()
            self._stop_requested = True
            if self.get_state() == "idle":
                raise StopRequested

    def dequeue_job_and_maintain_ttl(self, timeout: int | None, max_idle_time: int | None = None) -> Any:
        return None if stop.asked else super().dequeue_job_and_maintain_ttl(timeout, max_idle_time)

    def subscribe(self) -> None:
        """RQ's remote commands would take another of the 20 connections that small plans allow."""


def work(app: Flask, step: str) -> None:
    stop.on_signals()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, stop.SIGNALS)
    for name in ("rq.worker", "rq.job"):  # the supervisor reports Redis's faults, once
        logging.getLogger(name).disabled = True
    threading.Thread(target=_keep_claims, args=(app, os.getppid()), daemon=True).start()
    with app.app_context():
        while not stop.asked:
            with suppress(RedisError, StopRequested), queue.connect(settings(), timeout=20) as redis:
                Worker(
                    [step], connection=redis, serializer=JSONSerializer, worker_ttl=20, exception_handlers=_report
                ).work()
            time.sleep(0 if stop.asked else 0.5)
        fetch.wait_for_threads()


def _report(job: Job, kind: type[BaseException], error: BaseException, trace: TracebackType) -> None:
    """A job itself fails only when the database or Redis does. The sweep will queue it again."""
    logs.warning("job", name=job.func_name, problem=describe(error))


def _keep_claims(app: Flask, supervisor: int) -> None:
    with app.app_context():
        while True:
            time.sleep(min(settings().lease_seconds / 4, 2))
            if os.getppid() != supervisor and not stop.asked:
                os.kill(os.getpid(), signal.SIGTERM)
            try:
                claims.renew()
            except Exception as error:
                logs.warning("renew", problem=describe(error))
