"""Performs one job that a handler enqueued. It has an ordinary db.session, whose commits are real."""

import json

from webhook_receiver import jobs
from webhook_receiver.context import current
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.handlers import call_or_raise_if_async
from webhook_receiver.store.database import transaction
from webhook_receiver.store.rates import Paused
from webhook_receiver.tables import Row
from webhook_receiver.worker import time_limit
from webhook_receiver.worker.outcome import Outcome

DEPLOY_PAUSE = 2  # Seconds that a job waits when this release cannot make its call.


def attempt(fetched: Fetched) -> Outcome:
    """Call the job's function, and then record how that went. If the process dies between, the job runs again."""
    try:
        with time_limit.raise_on_timeout():
            outcome = call(fetched.event)
    except BaseException as error:  # A job's sys.exit() is a failure like any other.
        outcome = Outcome.of(error, "job", fetched.event)
    record(fetched, outcome)
    return outcome


def call(job: Row) -> Outcome:
    """Call the job's function, and commit what it leaves in db.session. Any error is raised."""
    stored = json.loads(job.body)
    name, args, kwargs = stored["function"], stored["args"], stored["kwargs"]
    # During a deploy, the release before may be given a job that only the new one can do. A pause costs no attempt.
    function = jobs.import_function(name)
    if function is None:
        raise Paused(DEPLOY_PAUSE, f"This release cannot import {name}")
    try:
        jobs.check_arguments(function, args, kwargs)
    except TypeError:
        raise Paused(DEPLOY_PAUSE, f"In this release, {name} does not take the job's arguments") from None
    with current().app.app_context():  # This gives the job a fresh db.session.
        call_or_raise_if_async(function, *args, **kwargs)
        current().db.session.commit()
    return Outcome(step="job", detail=f"Ran {name}.")


def record(fetched: Fetched, outcome: Outcome) -> None:
    """Write and log a job's outcome, in a transaction of its own."""
    with transaction() as connection:
        outcome.record(connection, fetched)
    outcome.log(fetched)
