"""The RQ job. Read top to bottom, this is the worker: claim some events, fetch for them, and run their handlers."""

import functools

import sqlalchemy as sa
from flask import Flask, has_app_context
from flask.cli import ScriptInfo

from webhook_receiver import sources
from webhook_receiver.config import JOBS, Source
from webhook_receiver.context import settings
from webhook_receiver.fetching import prefetch
from webhook_receiver.fetching.fetched import Fetched
from webhook_receiver.store import states
from webhook_receiver.store.database import engine
from webhook_receiver.store.dispatch import dispatch
from webhook_receiver.tables import Row, tables
from webhook_receiver.worker import gather, handle, perform, revisions, sweep, time_limit
from webhook_receiver.worker.heartbeat import Heartbeat
from webhook_receiver.worker.outcome import Outcome


def run(ids: list[int]) -> None:
    """Work on those of these events that may run now. Then queue whatever is next at their source."""
    if not has_app_context():  # RQ's own `rq worker` runs this with no app, in a process that ends straight after.
        with _app().app_context():
            run(ids)
            prefetch.finish()
        return
    source = _source_of(ids)
    if not source:
        return
    token = states.new_token()
    try:
        with time_limit.exit_on_timeout():
            with engine().begin() as connection:
                claimed = states.claim(connection, source, ids, token)
            if claimed and source is JOBS:
                _perform_jobs(claimed)
            elif claimed:
                _handle_events(source, claimed)
    except Exception as error:
        sweep.recover_own(token, error)
        raise
    dispatch(source)


def _handle_events(source: Source, claimed: list[Row]) -> None:
    """Fetch for the events, run their handlers, and start what follows from those that are done."""
    with Heartbeat(source, claimed) as heartbeat:  # Leaving this block puts unfinished events back in line.
        superseded = revisions.superseded(claimed)
        ready, calls = gather.resources_for(source, claimed, superseded)
        heartbeat.keep_calls(calls)
        time_limit.restart()
        done = _run_handlers(ready, superseded, heartbeat)
    if any(outcome.jobs for _, outcome in done):
        dispatch(JOBS)
    prefetch.later(source, [fetched.event.id for fetched, _ in done if fetched.wants_prefetch])


def _run_handlers(ready: list[Fetched], superseded: set[int], heartbeat: Heartbeat) -> list[tuple[Fetched, Outcome]]:
    """Attempt the events in order until the time slice ends, and return those that are done, with their outcomes."""
    done = []
    stopped_subjects = set()
    heartbeat.begin_time_slice()
    for fetched in ready:
        event = fetched.event
        if event.subject in stopped_subjects:
            continue
        if not heartbeat.try_start(event):
            break
        outcome = handle.attempt(fetched, event.id in superseded)
        if outcome.name == "done":
            done.append((fetched, outcome))
        elif outcome.name != "superseded" and event.subject is not None:
            stopped_subjects.add(event.subject)  # Its later events are skipped, and the release puts them back.
    return done


def _perform_jobs(claimed: list[Row]) -> None:
    """Make the calls that handlers enqueued. They have no subjects, and nothing is fetched for them."""
    with Heartbeat(JOBS, claimed) as heartbeat:
        heartbeat.begin_time_slice()
        for job in claimed:
            if not heartbeat.try_start(job):
                break
            # A job's effects cannot be rolled back, so one that was discarded or replayed meanwhile must not start.
            with engine().connect() as connection:
                is_still_ours = states.is_still_claimed(connection, job)
            if is_still_ours:
                perform.attempt(Fetched(job))


def _source_of(ids: list[int]) -> Source | None:
    """Return the source of the first event. The claim skips events from any other source."""
    events = tables().events
    with engine().connect() as connection:
        row = connection.execute(sa.select(events.c.provider, events.c.source).where(events.c.id == ids[0])).first()
    if not row:
        return None
    sources.refresh(row.provider)
    return settings().sources_and_jobs.get((row.provider, row.source))


@functools.cache
def _app() -> Flask:
    """Load the app as the `flask` command finds it: by FLASK_APP, or in ./wsgi.py."""
    return ScriptInfo(set_debug_flag=False).load_app()
