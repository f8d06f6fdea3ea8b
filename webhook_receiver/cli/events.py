"""The `events` commands: list, show, run, replay and discard."""

import json
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import click

from webhook_receiver.cli import common
from webhook_receiver.cli.common import one_line, say, with_app
from webhook_receiver.config import JOBS
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.lib.text import plural
from webhook_receiver.store import events, jobs, redis
from webhook_receiver.store import replay as actions
from webhook_receiver.store.events import SUMMARY, Filter
from webhook_receiver.tables import STATES, Row

group = click.Group("events", help="List, inspect, run, replay and discard events.")

LIST_COLUMNS = ("id", "received_at", "provider", "source", "type", "state", "attempts", "error")
PREVIEW_COLUMNS = ("id", "provider", "source", "type", "state")
JOB_COLUMNS = ("id", "type", "state", "due_at", "attempts", "error")
PREVIEW = 20  # Events that are listed before a question.


def _check_not_blank(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value == "":  # An unset shell variable gives this.
        raise click.BadParameter("it is empty, and would match every event")
    return value


def _check_source(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value is None:
        return None
    return common.source_name(value)


def _check_resource(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value is None:
        return None
    type, _, id = value.partition(":")
    if not (type and id):
        raise click.BadParameter("give a type and an id, as in client:7")
    return value


def filter_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command an option for each field of a Filter."""
    options = [
        click.option("--provider", type=common.PROVIDER_OR_JOBS, help=f"A provider, or {JOBS.provider} for jobs."),
        click.option("--source", callback=_check_source, help="A source's name."),
        click.option("--type", callback=_check_not_blank, help="An event type, with * as a wildcard."),
        click.option("--state", type=click.Choice(STATES)),
        click.option("--unhandled", is_flag=True, help="Those that ended done with no handler."),
        click.option("--since", callback=common.parse_since, help="An age (30m, 2h, 7d) or an ISO time."),
        click.option("--until", callback=common.parse_since, help="Received no later than this."),
        click.option("--resource", metavar="TYPE:ID", callback=_check_resource, help="A resource that it names."),
        click.option("--find", callback=_check_not_blank, help="An event's id or key, or a resource's id."),
    ]
    for option in reversed(options):  # Decorators apply from the bottom up.
        command = option(command)
    return command


@group.command("list")
@filter_options
@click.option("--limit", type=click.IntRange(1, 10**12), default=50, show_default=True)
@common.json_option
@with_app
def list_events(limit: int, as_json: bool, **filters: Any) -> None:
    """List events, newest first."""
    pages = events.pages(Filter(**filters), min(limit, 1000))
    rows = islice(chain.from_iterable(pages), limit)
    if as_json:
        for row in rows:
            common.print_json(_fields(row, SUMMARY))
    else:
        common.print_table([_fields(row, LIST_COLUMNS) for row in rows], "No events match.")


@group.command()
@click.argument("id", type=common.ID)
@common.json_option
@with_app
def show(id: int, as_json: bool) -> None:
    """Show one event, with its payload, resources and each attempt."""
    event = events.detail(id)
    if not event:
        raise click.ClickException(f"There is no event {id}.")
    if as_json:
        common.print_json(_as_json(event))
    else:
        _print_event(event)


@group.command()
@click.argument("id", type=common.ID)
@click.option("--commit", is_flag=True, help="Keep what the handlers write, and mark the event done.")
@with_app
def run(id: int, commit: bool) -> None:
    """Fetch for one event and run its handlers here, where breakpoint() and print() work.

    Their database writes are rolled back, unless you give --commit. Outside effects, such as an email, are not.
    Given a job's id, it calls that job in the same way.
    """
    from webhook_receiver.worker import foreground  # Imported here, so that the web processes do not load it.

    event = events.get(id)
    if not event:
        raise click.ClickException(f"There is no event {id}.")
    source = JOBS if jobs.is_job(event) else common.require_source(event.provider, event.source)
    redis.do_without()
    try:
        if commit:
            say(foreground.commit(source, event))
            say("Committed.")
        else:
            say(foreground.try_out(source, event))
            say("Rolled back. Give --commit to keep the writes.")
    except foreground.Busy:
        raise click.ClickException("A worker has this event, or another about the same resource. Try again.") from None
    except Exception:
        kept = "Only what the job itself committed stays." if commit and source is JOBS else "Nothing was committed."
        say(settings().redact(traceback.format_exc()) + kept, err=True)
        raise SystemExit(1) from None


@group.command()
@click.argument("ids", nargs=-1, type=common.ID)
@filter_options
@common.yes_option
@with_app
def replay(yes: bool, **filters: Any) -> None:
    """Fetch and handle events again: those named, or all that match.

    The handlers of an event that is done will run a second time. A job is replayed without its handler; unless it
    is named by its id, only if it has failed.
    """
    _apply("Replay", actions.replay, Filter(**filters), yes)


@group.command()
@click.argument("ids", nargs=-1, type=common.ID)
@filter_options
@common.yes_option
@with_app
def discard(yes: bool, **filters: Any) -> None:
    """Drop events for good: those named, or all that match.

    If the provider sends one again, it counts as a duplicate.
    """
    _apply("Discard", actions.discard, Filter(**filters), yes)


def _apply(verb: str, action: Callable[[Filter], Iterator[int]], which: Filter, yes: bool) -> None:
    """Show the events that match, ask, and then act on them."""
    if which == Filter():
        raise click.UsageError("Name some events, or give a filter such as --state failed. For all: --type '*'.")
    for id in which.ids:
        if not events.count(Filter(ids=[id])):
            raise click.ClickException(f"There is no event {id}. Nothing was changed.")
    if action is actions.replay:
        which = actions.replayable(which)
    which = replace(which, until=which.until or times.now())  # Events that arrive during the question are left out.
    total = events.count(which)
    if not total:
        say("0 events match.")
        return
    if not yes:
        _print_preview(which, total)
        click.confirm(f"{verb} {plural(total, 'event')}?", abort=True)
    done = common.progress(f"{verb}ing", total, action(which))
    say(f"{verb}ed {plural(done, 'event')}.")


def _print_preview(which: Filter, total: int) -> None:
    table = []
    for row in events.page(which, PREVIEW):
        fields = _fields(row, PREVIEW_COLUMNS)
        if which.find or which.resource:
            fields["matched"] = events.matched_as(which, row)
        table.append(fields)
    common.print_table(table, "")
    if total > len(table):
        say(f"... and {total - len(table):,} more.")
    else:
        say()


def _fields(row: Row, names: Iterable[str]) -> dict[str, object]:
    return {name: getattr(row, name) for name in names}


def _summary(event: dict[str, Any]) -> dict[str, object]:
    summary = {name: event[name] for name in SUMMARY}
    if event["is_job"]:
        return {**summary, "job_of": event["job_of"]["id"]}
    return {**summary, "test": event["test"], "unhandled": event["unhandled"], "verified": event["verified"]}


def _as_json(event: dict[str, Any]) -> dict[str, object]:
    wait = event["wait"]
    return {
        **_summary(event),
        "waiting_for": wait.what if wait else None,
        "waiting_until": wait.until if wait else None,
        "headers": event["headers"],
        "payload": event["payload"],
        "history": event["history"],
        "resources": [{"type": each.type, "id": each.id, "data": each.data} for each in event["resources"]],
        "jobs": [_fields(job, JOB_COLUMNS) for job in event["jobs"]],
    }


def _print_event(event: dict[str, Any]) -> None:
    common.print_fields(_summary(event))
    if event["wait"]:
        common.print_fields({"waiting for": event["wait"].what, "until about": event["wait"].until})
    for attempt in event["history"]:
        _print_attempt(attempt)
    if event["calls"]:
        say("\nCalls so far")
        _print_calls(event["calls"])
    if event["jobs"]:
        say("\nJobs")
        common.print_table([_fields(job, JOB_COLUMNS) for job in event["jobs"]], "")
    _print_data("Call" if event["is_job"] else "Payload", event["payload"])
    for resource in event["resources"]:
        _print_data(f"{resource.type} {resource.id}", resource.data)


def _print_attempt(attempt: dict[str, Any]) -> None:
    say(f"\nAttempt {attempt['number']}, {one_line(attempt['ended_at'])}: {attempt['outcome']}")
    _print_calls(attempt["calls"])
    for note in attempt.get("notes", ()):
        say(f"  {note}")
    report = attempt["detail"] or attempt["error"] or ""
    for line in report.splitlines():
        say(f"  {line}")


def _print_calls(calls: list[dict[str, Any]]) -> None:
    for call in calls:
        line = f"  {call['method']} {one_line(call['url'])}: {call['status'] or 'no reply'}, {call['ms']} ms"
        if call.get("said"):
            line += f". It said: {one_line(call['said'])}"
        say(line)


def _print_data(title: str, data: object) -> None:
    say(f"\n{one_line(title)}")
    say(json.dumps(data, indent=2, ensure_ascii=False, default=str))
