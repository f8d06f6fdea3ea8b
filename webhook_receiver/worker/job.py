"""The RQ job. Read top to bottom, this is the worker."""

import functools

from flask import Flask, has_app_context
from flask.cli import ScriptInfo

from webhook_receiver.config import Source
from webhook_receiver.store import states as claims
from webhook_receiver.store.dispatch import dispatch
from webhook_receiver.tables import Row
from webhook_receiver.worker import fetch, handle, time_limit
from webhook_receiver.worker import prefetch as spare
from webhook_receiver.worker.heartbeat import Keeper
from webhook_receiver.worker.revisions import Revisions


def run(ids: list[int]) -> None:
    """Claim these events, fetch for them in threads, then run their handlers one by one."""
    if not has_app_context():  # under RQ's own `rq worker`
        with _app().app_context():
            run(ids)
            return spare.finish()
    if not (source := claims.source_of(ids)):
        return
    with claims.taking(source, ids) as claimed:  # whatever is not settled in this block goes back in line
        unneeded = _fetch_and_handle(source, claimed) if claimed else []
    dispatch(source)
    spare.fetch_later(source, unneeded)


def _fetch_and_handle(source: Source, claimed: list[Row]) -> list[int]:
    """Returns the events that are done, but name a resource that no handler needed."""
    unneeded = []
    with Keeper(source, claimed) as keeper:
        revisions = Revisions(claimed)
        fetched = fetch.for_events(source, claimed, revisions)
        with time_limit.exiting():
            for fetcher in keeper.one_by_one(fetched):
                if handle.attempt(fetcher, revisions.supersede(fetcher.event)) == "done":
                    revisions.note_handled(fetcher.event)
                    unneeded += [fetcher.event.id] if fetcher.skipped else []
    return unneeded


@functools.cache
def _app() -> Flask:
    return ScriptInfo(set_debug_flag=False).load_app()  # as the `flask` command finds it: FLASK_APP, or ./wsgi.py
