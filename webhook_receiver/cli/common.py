"""What the commands share: options, output that is safe for a terminal, and faults as one line."""

import functools
import json
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any
from urllib.parse import SplitResult, urlsplit

import click
import sqlalchemy as sa
from flask.cli import ScriptInfo, with_appcontext

from webhook_receiver import sources
from webhook_receiver.config import JOBS, Source
from webhook_receiver.context import KEY, current, settings
from webhook_receiver.fetching.api import ApiError
from webhook_receiver.lib import local, times
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.lib.strict_json import dig_text
from webhook_receiver.lib.text import clip, path_segment, printable
from webhook_receiver.provider import provider_of, providers
from webhook_receiver.store import events
from webhook_receiver.store.database import describe
from webhook_receiver.store.events import MAX_ID
from webhook_receiver.store.intake import Unavailable

_SECONDS_IN = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_PROGRESS_STEP = 5000  # Where there is no terminal to draw a bar on, a line is printed after this many items.


# Options and arguments


class _ProviderName(click.ParamType):  # type: ignore[type-arg]
    """A choice among the app's providers, which are not known until the app is loaded."""

    name = "provider"

    def __init__(self, *more: str) -> None:
        self._more = more

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        app = click.get_current_context().ensure_object(ScriptInfo).load_app()
        names = [*app.extensions[KEY].modules, *self._more]
        return click.Choice(names, case_sensitive=False).convert(value, param, ctx)


ID = click.IntRange(1, MAX_ID)
PROVIDER = _ProviderName()
PROVIDER_OR_JOBS = _ProviderName(JOBS.provider)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, one line for each item.")
yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
source_option = click.option("--source", "name", default="default", show_default=True, help="Which source.")
"""A decorator that adds `--source`, and passes it to the command as `name`."""


def parse_since(context: click.Context, parameter: click.Parameter, value: str | None) -> datetime | None:
    """Turn an age such as 2h, or an ISO time, into a time. Use it as an option's `callback`."""
    if value is None:
        return None
    age = re.fullmatch(r"(\d{1,5})([smhd])", value)
    if age:
        number, unit = age.groups()
        return times.now() - timedelta(seconds=int(number) * _SECONDS_IN[unit])
    moment = times.parse(value)
    if not moment:
        raise click.BadParameter("give an age such as 30m, 2h or 7d, or a time such as 2026-03-01T09:00Z")
    return moment


def source_name(name: str) -> str:
    """Return the value of --source in lower case. End the command if no source could have that name."""
    name = name.lower()
    if not sources.SOURCE_NAME.fullmatch(name):
        raise click.BadParameter("use letters, digits and single underscores", param_hint="--source")
    return name


def require_source(provider: str, name: str) -> Source:
    """Return the provider's source of this name. If there is none, end the command and name the setting to add."""
    source = sources.find_source(provider, name)
    if source:
        return source
    prefix = printable(sources.prefix_of(providers()[provider], name.lower()))
    cure = f"set {prefix}SECRET"
    if settings().standalone:
        cure += ", or try `receiver --demo ...`"
    raise click.ClickException(f"There is no such source: {cure}.")


def hook_url(url: str, source: Source, parameter: str) -> str:
    """Return the URL of a source's webhook, from the address that the user gave as `parameter`.

    An address with no path, or with only the app's prefix, gets the source's path. Any other is taken as it is.
    """
    parts = _split_address(url)
    if not parts:
        raise click.BadParameter("give the receiver's address, such as https://example.org", param_hint=parameter)
    prefix = local.path_prefix(settings().environ)
    own_path = provider_of(source).path(source)
    path = parts.path.rstrip("/")
    if path in ("", prefix):
        return parts._replace(path=prefix + own_path).geturl()
    is_served = path.endswith(own_path) or current().app.url_map.bind("").test(path.removeprefix(prefix), "POST")
    if not is_served:
        cure = f"If that is the app's prefix, set SCRIPT_NAME={path}, or give {path}{own_path}."
        say(f"Warning: this app takes no webhooks at {path}, unless a proxy rewrites it. {cure}", err=True)
    return url


def _split_address(url: str) -> SplitResult | None:
    """Return the parts of an http or https URL, or None for any other text."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return None
    if parts.scheme in ("http", "https") and parts.hostname:
        return parts
    return None


def api_url_from_last_event(source: Source) -> str:
    """Return the source's API URL, with a {blank} filled from that field of its last event, if it has had one."""
    blank = re.search(r"\{(\w+)\}", source.api_url)
    if not blank:
        return source.api_url
    try:
        last = events.latest(source)
        event = events.detail(last.id) if last else None
    except sa.exc.SQLAlchemyError:  # The tables may not have been made yet.
        return source.api_url
    value = dig_text(event, "payload", blank[1])
    if not value:
        return source.api_url
    return source.api_url.replace(blank[0], path_segment(value))


# Faults


def with_app(command: Callable[..., None], loads_sources: bool = True) -> Callable[..., None]:
    """Decorate a command to run inside the app, and to report a fault of the database or of an API in one line.

    The app's source loaders are called first, unless `loads_sources` is false.
    """

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        try:
            with sealed():
                if loads_sources:
                    sources.refresh(patience=60)
                command(*args, **kwargs)
        except (sa.exc.SQLAlchemyError, Unavailable) as error:
            raise click.ClickException(database_advice(error)) from None
        except ApiError as error:
            reply = settings().redact(error.body.decode(errors="replace"))
            message = f"{error}. {clip(reply.strip(), 300)}"
            raise click.ClickException(printable(message.strip())) from None

    return with_appcontext(run)


def database_advice(error: Exception) -> str:
    """Say what an error from the database means, and what to do about it."""
    problem = describe(error)
    if re.search("no such table|UndefinedTable", problem):
        return f"The database is not set up. {upgrade_advice(only_tables=True)}"
    if re.search("no such column|has no column named|UndefinedColumn", problem):
        return f"The database lacks a column. {upgrade_advice()}"
    if re.search("DiskFull|disk is full|disk I/O", problem):
        return f"The database cannot store events, and its disk may be full. {problem}"
    if settings().standalone:
        return f"The database at DATABASE_URL cannot be used. {problem}"
    return f"The app's database cannot be used. {problem}"


def upgrade_advice(only_tables: bool = False) -> str:
    """Say how to bring the database up to date. `create_all()` is of use only if whole tables are all that it lacks."""
    if settings().demo:
        return "Run `receiver --demo up`."
    if settings().standalone:
        return "Run `receiver db upgrade`; for the demo's data, put --demo first."
    if only_tables:
        return "Run `flask db migrate` and `flask db upgrade`, or call db.create_all()."
    return "Run `flask db migrate` and `flask db upgrade`."


# Output


def say(text: str = "", err: bool = False) -> None:
    """Print text with its control characters spelt out, so that a payload cannot drive the terminal."""
    click.echo(printable(text, keep="\n"), err=err)


def one_line(value: object, width: int = 200) -> str:
    """Return a value as one printable line of at most `width` characters. None becomes an empty one."""
    if value is None:
        return ""
    if isinstance(value, datetime):
        return times.iso(value, "seconds")
    if isinstance(value, list):
        value = " ".join(map(str, value))
    return clip(printable(str(value)), width)


def print_json(value: object, indent: int | None = None) -> None:
    """Print a value as JSON, with times in ISO form."""
    click.echo(json.dumps(value, indent=indent, default=_as_json_text))


def _as_json_text(value: object) -> str:
    if isinstance(value, datetime):
        return times.iso(value)
    return str(value)


def print_table(rows: Iterable[Mapping[str, object]], if_empty: str) -> None:
    """Print rows in columns, headed by the first row's keys. With no rows, print `if_empty` to stderr."""
    rows = list(rows)
    if not rows:
        say(if_empty, err=True)
        return
    lines = [[name.upper() for name in rows[0]]]
    for row in rows:
        lines.append([one_line(value, 110) for value in row.values()])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = [cell.ljust(width) for cell, width in zip(line, widths, strict=True)]
        say("  ".join(cells).rstrip())


def print_fields(fields: Mapping[str, object]) -> None:
    """Print a line for each name and value, leaving out the values that are None."""
    for name, value in fields.items():
        if value is not None:
            say(f"{one_line(name):<16} {one_line(value, 1000)}")


def progress(label: str, total: int, steps: Iterable[int]) -> int:
    """Show progress through `steps`, each the number of items just done, and return their sum."""
    done = 0
    next_line_at = _PROGRESS_STEP
    with click.progressbar(length=total, label=label, show_pos=True, file=sys.stderr) as bar:
        for step in steps:
            done += step
            bar.update(step)
            if done >= next_line_at and not sys.stderr.isatty():
                say(f"{done:,} of {total:,}", err=True)
                next_line_at += _PROGRESS_STEP
    return done
