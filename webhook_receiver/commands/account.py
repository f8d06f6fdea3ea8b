"""What the providers' commands share: patient API calls, dry runs, and the settings to print."""

import json
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any
from urllib.parse import urlencode

import click

from webhook_receiver.cli.common import hook_url, one_line, say, source_name
from webhook_receiver.context import settings
from webhook_receiver.fetching.api import Api, ApiError, url_of
from webhook_receiver.lib.env import Env
from webhook_receiver.provider import Provider
from webhook_receiver.recovery.backfill import backfill
from webhook_receiver.sources import load_source, prefix_of
from webhook_receiver.store import rates, redis
from webhook_receiver.values import Json

dry_run_option = click.option("--dry-run", is_flag=True, help="Print what would change, and change nothing.")
"""A decorator that adds `--dry-run`."""
"""The --dry-run flag, which a command receives as `dry_run`."""


def events_option(default: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Return the --event option, which a command receives as `events`. `default` is only shown in its help."""
    return click.option("--event", "events", multiple=True, help=f"Repeat for each.  [default: {default}]")


class Account:
    """A source's API. The source need not have a secret yet: subscribing may be how it gets one."""

    def __init__(self, provider: Provider, name: str, dry_run: bool = False) -> None:
        name = source_name(name)
        redis.do_without()
        self.provider = provider
        self.dry_run = dry_run
        source = settings().sources.get((provider.name, name))
        self.source = source or load_source(provider, name, Env(settings().environ, prefix_of(provider, name)))
        self.secret = self.source.secrets[0] if self.source.secrets else None
        if not (self.source.can_call_api or dry_run):
            raise click.ClickException(f"Set the API credential first, such as {self.source.prefix}API_TOKEN.")

    @property
    def can_call(self) -> bool:
        """Whether the source has a credential, and an API URL with no blank left to fill in."""
        return self.source.can_call_api and "{" not in self.source.api_url

    def hook_url(self, url: str) -> str:
        """Check a URL that the user gave, and return it. One with no path gets the source's."""
        return hook_url(url, self.source, "URL")

    def get(self, *path: str, **query: object) -> Any:
        """Return the JSON at a path under the API's URL. Wait out a rate limit, and retry a passing failure twice."""
        url = url_of(self.source, *path)
        if query:
            url += f"?{urlencode(query)}"
        return self._call("GET", url)

    def change(self, method: str, path: Sequence[str], body: Json | None = None) -> Any:
        """Make a call that changes something, and return its reply. A dry run prints the request, less its secrets."""
        url = url_of(self.source, *path)
        if not self.dry_run:
            return self._call(method, url, body)
        shown = {name: "[secret]" if "secret" in name else value for name, value in (body or {}).items()}
        headers = "".join(f"{name}: [secret]\n" for name in self.provider.api_headers(self.source))
        say(f"{method} {url}\n{headers}\n{json.dumps(shown, indent=2)}\n")
        return None

    def report(self, line: str) -> None:
        """Print a line, unless this is a dry run."""
        if not self.dry_run:
            say(one_line(line, 1000))

    def print_secret(self, secret: str) -> None:
        """Print the setting for a secret, unless the source has that secret already."""
        setting = f"{self.source.prefix}SECRET"
        if secret == self.secret:
            self.report(f"{setting} is set already, so your settings need no change.")
        else:
            self.report("Add this to your settings, and restart:")
            self.report(f"{setting}={secret}")

    def backfill(self, pages: Iterable[Sequence[tuple[Any, ...]]]) -> None:
        """Read every page of `Found` events, store them oldest first, and print how many were new."""
        if not self.secret:
            raise click.ClickException(f"Set {self.source.prefix}SECRET first: without it the source does not exist.")
        total = backfill(self.source, _reporting(pages))
        say(", ".join(f"{count} {what}" for what, count in total.items()) + ".")

    def _call(self, method: str, url: str, body: Json | None = None) -> Any:
        failures = 0
        while True:
            try:
                return Api(self.provider, self.source).json(method, url, body)
            except rates.Paused as paused:
                say(f"{paused}.", err=True)
                time.sleep(paused.seconds)
            except ApiError as error:
                failures += 1
                may_pass = not error.status or error.status >= 500
                if method != "GET" or not may_pass or failures > 2:
                    error.body = error.body.replace(self.source.api_token.encode(), b"[secret]")
                    raise
                time.sleep(failures)


def _reporting(pages: Iterable[Sequence[tuple[Any, ...]]]) -> Iterator[tuple[Any, ...]]:
    """Yield each page's events, and say how far the reading has got."""
    read = 0
    for number, page in enumerate(pages, 1):
        yield from page
        read += len(page)
        say(f"Page {number}: {read} events so far", err=True)


def objects(value: Any) -> list[Json]:
    """Return part of a reply if it is a list of objects, or else fail. Taking it for empty would subscribe twice."""
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise click.ClickException("The API's reply does not hold the expected list; check API_URL.")
    return value
