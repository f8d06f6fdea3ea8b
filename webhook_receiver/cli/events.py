import json
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import click

from webhook_receiver.cli import common
from webhook_receiver.cli.common import one_line, say, with_app
from webhook_receiver.context import settings
from webhook_receiver.lib import times
from webhook_receiver.lib.text import plural
from webhook_receiver.store import events, redis
from webhook_receiver.store import replay as actions
from webhook_receiver.store.events import SUMMARY, Filter
from webhook_receiver.tables import STATES

group = click.Group("events", help="List, inspect, run, replay and discard events.")


def _not_blank(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value == "":  # as from an unset shell variable
        raise click.BadParameter("it is empty, and would match every event")
    return value


def _source(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    return None if value is None else common.source_name(value)


def _resource(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value is not None and not all(value.partition(":")):
        raise click.BadParameter("give a type and an id, as in client:7")
    return value


def filter_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--find", callback=_not_blank, help="An event's id or key, or a resource's id."),
        click.option("--resource", metavar="TYPE:ID", callback=_resource, help="A resource that the event names."),
        click.option("--until", callback=common.parse_since, help="Received no later than this."),
        click.option("--since", callback=common.parse_since, help="An age (30m, 2h, 7d) or an ISO time."),
        click.option("--unhandled", is_flag=True, help="Those that ended done with no handler."),
        click.option("--state", type=click.Choice(STATES)),
        click.option("--type", callback=_not_blank, help="An event type, with * as a wildcard."),
        click.option("--source", callback=_source, help="A source's name."),
        click.option("--provider", type=common.PROVIDER),
    ):
        command = option(command)
    return command


@group.command("list")
@filter_options
@click.option("--limit", type=click.IntRange(1, 10**12), default=50, show_default=True)
@common.json_option
@with_app
def list_events(limit: int, as_json: bool, **filters: Any) -> None:
    """List events, newest first."""
    rows = islice(chain.from_iterable(events.pages(Filter(**filters), min(limit, 1000))), limit)
    if as_json:
        for row in rows:
            common.print_json({name: getattr(row, name) for name in SUMMARY})
    else:
        columns = ("id", "received_at", "provider", "source", "type", "state", "attempts", "error")
        common.print_table(({name: getattr(row, name) for name in columns} for row in rows), "No events match.")


@group.command()
@click.argument("id", type=common.ID)
@common.json_option
@with_app
def show(id: int, as_json: bool) -> None:
    """Show one event, with its payload, resources and each attempt."""
    if not (event := events.detail(id)):
        raise click.ClickException(f"There is no event {id}.")
    summary = {name: event[name] for name in (*SUMMARY, "test", "unhandled", "verified")}
    resources = [{"type": row.type, "id": row.id, "data": row.data} for row in event["resources"]]
    wait = event["wait"]
    if as_json:
        summary |= {"waiting_for": wait and wait.what, "waiting_until": wait and wait.until}
        more = {name: event[name] for name in ("headers", "payload", "history")}
        common.print_json({**summary, **more, "resources": resources})
        return
    common.print_fields({**summary, "waiting for": wait and wait.what, "until about": wait and wait.until})
    for attempt in event["history"]:
        say(f"\nAttempt {attempt['number']}, {one_line(attempt['ended_at'])}: {attempt['outcome']}")
        _print_calls(attempt["calls"])
        for line in (*attempt.get("notes", ()), *(attempt["detail"] or attempt["error"] or "").splitlines()):
            say(f"  {line}")
    if event["calls"]:
        say("\nCalls so far")
        _print_calls(event["calls"])
    for title, data in [("Payload", event["payload"]), *((f"{r['type']} {r['id']}", r["data"]) for r in resources)]:
        say(f"\n{one_line(title)}\n{json.dumps(data, indent=2, ensure_ascii=False, default=str)}")


@group.command()
@click.argument("id", type=common.ID)
@click.option("--commit", is_flag=True, help="Keep what the handlers write, and mark the event done.")
@with_app
def run(id: int, commit: bool) -> None:
    """Fetch for one event and run its handlers here, where breakpoint() and print() work.

    Their database writes are rolled back, unless you give --commit. Outside effects, such as an email, are not.
    """
    from webhook_receiver.worker import foreground  # the web processes have no use for it

    if not (event := events.get(id)):
        raise click.ClickException(f"There is no event {id}.")
    source = common.find_source(event.provider, event.source)
    redis.do_without()
    try:
        say(foreground.commit(source, event) if commit else foreground.try_out(source, event))
    except foreground.Busy:
        raise click.ClickException("A worker has this event, or another about the same resource. Try again.") from None
    except Exception:
        say(settings().redact(traceback.format_exc()) + "Nothing was committed.", err=True)
        raise SystemExit(1) from None
    say("Committed." if commit else "Rolled back. Give --commit to keep what they wrote.")


@group.command()
@click.argument("ids", nargs=-1, type=common.ID)
@filter_options
@common.yes_option
@with_app
def replay(yes: bool, **filters: Any) -> None:
    """Fetch and handle events again: those named, or all that match.

    The handlers of an event that is done will run a second time.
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
    if which == Filter():
        raise click.UsageError("Name some events, or give a filter such as --state failed. For all: --type '*'.")
    for id in which.ids:
        if not events.count(Filter(ids=[id])):
            raise click.ClickException(f"There is no event {id}. Nothing was changed.")
    which = replace(which, until=which.until or times.now())  # not those that arrive while we ask
    if not (total := events.count(which)):
        say("0 events match.")
        return
    if not yes:
        rows = events.page(which, 20)
        fields = ({name: getattr(row, name) for name in ("id", "provider", "source", "type", "state")} for row in rows)
        found = ({"matched": events.matched_as(which, row)} if which.find or which.resource else {} for row in rows)
        common.print_table((own | more for own, more in zip(fields, found, strict=True)), "")
        say(f"... and {total - len(rows):,} more." if total > len(rows) else "")
        click.confirm(f"{verb} {plural(total, 'event')}?", abort=True)
    say(f"{verb}ed {plural(common.progress(f'{verb}ing', total, action(which)), 'event')}.")


def _print_calls(calls: list[dict[str, Any]]) -> None:
    for call in calls:
        said = f". It said: {one_line(call['said'])}" if call.get("said") else ""
        say(f"  {call['method']} {one_line(call['url'])}: {call['status'] or 'no reply'}, {call['ms']} ms{said}")
