"""What the commands share: output that is safe for a terminal, and faults as one line."""

import functools
import json
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any
from urllib.parse import urlsplit

import click
import sqlalchemy as sa
from flask.cli import ScriptInfo, with_appcontext

from webhook_receiver.config import Source
from webhook_receiver.context import KEY, current, settings
from webhook_receiver.fetching.api import ApiError
from webhook_receiver.lib import local, times
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.lib.strict_json import dig_text
from webhook_receiver.lib.text import clip, path_segment, printable
from webhook_receiver.provider import provider_of, providers
from webhook_receiver.sources import SOURCE_NAME, prefix_of
from webhook_receiver.store import events
from webhook_receiver.store.database import describe
from webhook_receiver.store.events import MAX_ID
from webhook_receiver.store.intake import Unavailable


class _ProviderName(click.ParamType):  # type: ignore[type-arg]
    """A choice among the app's providers, which are not known until it is loaded."""

    name = "provider"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        app = click.get_current_context().ensure_object(ScriptInfo).load_app()
        return click.Choice(list(app.extensions[KEY].modules), case_sensitive=False).convert(value, param, ctx)


ID, PROVIDER = click.IntRange(1, MAX_ID), _ProviderName()
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, one line for each item.")
yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
source_option = click.option("--source", "name", default="default", show_default=True, help="Which source.")


def with_app(command: Callable[..., None]) -> Callable[..., None]:
    """Run inside the app, and report a fault of the database or of a provider in one line."""

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        try:
            with sealed():
                command(*args, **kwargs)
        except (sa.exc.SQLAlchemyError, Unavailable) as error:
            raise click.ClickException(database_advice(error)) from None
        except ApiError as error:
            said = clip(settings().redact(error.body.decode(errors="replace")).strip(), 300)
            raise click.ClickException(printable(f"{error}. {said}".strip())) from None

    return with_appcontext(run)


def database_advice(error: Exception) -> str:
    problem = describe(error)
    if re.search("no such (table|column)|Undefined(Table|Column)", problem):
        return f"The database is not set up. {upgrade_advice()}"
    if re.search("DiskFull|disk is full|disk I/O", problem):
        return f"The database cannot store events, and its disk may be full. {problem}"
    return f"The database at DATABASE_URL cannot be used. {problem}"


def upgrade_advice() -> str:
    if not settings().standalone:
        return "Run `flask db migrate` and `flask db upgrade`, or call db.create_all()."
    if settings().demo:
        return "Run `receiver --demo up`."
    return "Run `receiver db upgrade`; for the demo's data, put --demo first."


def api_url_from_last_event(source: Source) -> str:
    """The API's URL, with any {blank} filled from that field of the source's last event."""
    if blank := re.search(r"\{(\w+)\}", source.api_url):
        with suppress(sa.exc.SQLAlchemyError):
            if (last := events.latest(source)) and (value := dig_text(events.detail(last.id), "payload", blank[1])):
                return source.api_url.replace(blank[0], path_segment(value))
    return source.api_url


def hook_url(url: str, source: Source, parameter: str) -> str:
    """A URL with no path, or with only the app's prefix, gets the source's. Any other is taken as it is."""
    prefix, own = local.path_prefix(settings().environ), provider_of(source).path(source)
    with suppress(ValueError):
        if (parts := urlsplit(url)).scheme in ("http", "https") and parts.hostname:
            if (path := parts.path.rstrip("/")) in ("", prefix):
                return parts._replace(path=prefix + own).geturl()
            if not (path.endswith(own) or current().app.url_map.bind("").test(path.removeprefix(prefix), "POST")):
                cure = f"If that is the app's prefix, set SCRIPT_NAME={path}, or give {path}{own}."
                say(f"Warning: this app takes no webhooks at {path}, unless a proxy rewrites it. {cure}", err=True)
            return url
    raise click.BadParameter("give the receiver's address, such as https://example.org", param_hint=parameter)


def source_name(name: str) -> str:
    if not SOURCE_NAME.fullmatch(name := name.lower()):
        raise click.BadParameter("use letters, digits and single underscores", param_hint="--source")
    return name


def find_source(provider: str, name: str) -> Source:
    if source := settings().sources.get((provider, name.lower())):
        return source
    setting = printable(prefix_of(providers()[provider], name.lower()))
    demo = ", or try `receiver --demo ...`" if settings().standalone else ""
    raise click.ClickException(f"There is no such source: set {setting}SECRET{demo}.")


def say(text: str = "", err: bool = False) -> None:
    click.echo(printable(text, keep="\n"), err=err)


def one_line(value: object, width: int = 200) -> str:
    if isinstance(value, datetime):
        return times.iso(value, "seconds")
    value = " ".join(map(str, value)) if isinstance(value, list) else value
    return "" if value is None else clip(printable(str(value)), width)


def print_json(value: object, indent: int | None = None) -> None:
    click.echo(json.dumps(value, indent=indent, default=lambda v: times.iso(v) if isinstance(v, datetime) else str(v)))


def print_table(rows: Iterable[Mapping[str, object]], if_empty: str) -> None:
    if not (rows := list(rows)):
        say(if_empty, err=True)
        return
    lines = [[name.upper() for name in rows[0]], *([one_line(v, 110) for v in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def print_fields(fields: Mapping[str, object]) -> None:
    for name, value in fields.items():
        if value is not None:
            say(f"{one_line(name):<16} {one_line(value, 1000)}")


def progress(label: str, total: int, steps: Iterable[int]) -> int:
    """Run through `steps`, each the number of items just done, and return their sum."""
    done = 0
    with click.progressbar(length=total, label=label, show_pos=True, file=sys.stderr) as bar:
        for step in steps:
            done += step
            bar.update(step)
            if not sys.stderr.isatty() and done // 5000 > (done - step) // 5000:
                say(f"{done:,} of {total:,}", err=True)
    return done


def parse_since(context: click.Context, parameter: click.Parameter, value: str | None) -> datetime | None:
    if value is None:
        return None
    if match := re.fullmatch(r"(\d{1,5})([smhd])", value):
        return times.now() - timedelta(seconds=int(match[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]])
    if moment := times.parse(value):
        return moment
    raise click.BadParameter("give an age such as 30m, 2h or 7d, or a time such as 2026-03-01T09:00Z")
