"""The RQ job. Read top to bottom, this is the worker."""

import functools

import sqlalchemy as sa
from flask import Flask, has_app_context
from flask.cli import ScriptInfo

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.fetching import fetch, prefetch
from webhook_receiver.store import states
from webhook_receiver.store.database import engine, single_statement
from webhook_receiver.store.dispatch import dispatch
from webhook_receiver.tables import tables
from webhook_receiver.worker import handle, sweep, time_limit
from webhook_receiver.worker.heartbeat import Heartbeat


def run(ids: list[int]) -> None:
    """Claim these events, fetch for them in threads, then run their handlers one by one."""
    if not has_app_context():  # under RQ's own `rq worker`
        with _app().app_context():
            run(ids)
            return prefetch.finish()
    if not (source := _source_of(ids)):
        return
    token = states.new_token()
    try:
        with time_limit.exiting():
            unneeded = _work(source, ids, token)
    except Exception as error:
        sweep.recover_own(token, error)
        raise
    dispatch(source)
    prefetch.later(source, unneeded)


def _work(source: Source, ids: list[int], token: str) -> list[int]:
    """Returns the events that are done, but name a resource that no handler needed."""
    with engine().begin() as connection:
        if not (claimed := states.claim(connection, source, ids, token)):
            return []
    unneeded = []
    with Heartbeat(source, claimed) as heartbeat:  # at its end, whatever is unfinished goes back in line
        for fetched in heartbeat.for_one_slice(fetch.for_events(source, claimed)):
            if handle.attempt(fetched).name == "done" and fetched.skipped:
                unneeded.append(fetched.event.id)
    return unneeded


def _source_of(ids: list[int]) -> Source | None:
    """That of the first. The claim leaves out any event of another."""
    events = tables().events
    query = sa.select(*events.c["provider", "source"]).where(events.c.id == ids[0])
    with single_statement() as connection:
        row = connection.execute(query).first()
    return settings().sources.get((row.provider, row.source)) if row else None


@functools.cache
def _app() -> Flask:
    return ScriptInfo(set_debug_flag=False).load_app()  # as the `flask` command finds it: FLASK_APP, or ./wsgi.py
