"""Calls to a provider's API: authenticated, within its rate limit, and recorded."""

import json
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from email.utils import parsedate_to_datetime
from typing import Any, NoReturn
from urllib.parse import urljoin

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.lib import http, logs, strict_json, times
from webhook_receiver.lib.secrecy import sealed
from webhook_receiver.lib.streams import MIB
from webhook_receiver.lib.text import clip, path_segment
from webhook_receiver.provider import Provider
from webhook_receiver.store import rates
from webhook_receiver.values import Json

MAX_REPLY = 10 * MIB
MAX_PDF = 25 * MIB
DEFAULT_PAUSE = 5  # seconds, after a 429 that names no wait
MAX_PAUSE = 3600  # seconds, however long a wait it names
REDIRECTS = (301, 302, 303, 307, 308)


class ApiError(Exception):
    """A call that failed. `status` is the reply's, or None if no reply came or it held no resource.

    The message names the call and what went wrong. The start of the reply is in `body`, and never in the message.
    """

    def __init__(self, message: str, status: int | None = None, body: bytes = b"") -> None:
        super().__init__(message)
        self.status = status
        self.body = body[:2000]


class TooManyRequests(rates.Paused):
    """This very call was answered 429. A plain `Paused` means that the call was not made."""


def url_of(source: Source, *segments: str) -> str:
    """Return a URL under the source's API. Each argument is one path segment, whatever characters it holds."""
    return "/".join([source.api_url, *map(path_segment, segments)])


class Api:
    """Calls one source's API with its credential. A call raises ApiError if it fails, and Paused if it must wait.

    `calls` records each call, as an event's history shows it.
    """

    def __init__(self, provider: Provider, source: Source, prefetch: bool = False) -> None:
        """With `prefetch`, calls are made only from the half of the budget that no event needs."""
        self.provider = provider
        self.source = source
        self.prefetch = prefetch
        self.calls: list[Json] = []
        self._held_until_parsed: ExitStack | None = None

    def json(self, method: str, url: str, body: Json | None = None) -> Any:
        """Make a call, and return the reply's JSON, or None if the reply is empty."""
        reply = self._call(method, url, body)
        self._check_status(method, url, reply, answered_at=url)
        if not reply.body:
            return None
        try:
            return strict_json.loads(reply.body)
        except strict_json.Unreadable as error:
            raise _failure(method, url, reply, f", but the reply {error}") from None

    def resource(self, url: str, wrapper: str = "", id_field: str = "") -> Json:
        """GET one JSON object, from inside `wrapper` if the reply has one. The object must have `id_field`."""
        found = self.json("GET", url)
        # An API may leave its wrapper out. A reply that has an id and no wrapper is the resource itself.
        if wrapper and isinstance(found, dict) and (wrapper in found or "id" not in found):
            found = found.get(wrapper)
        problem = f"GET {clip(url, 500)} answered {self.calls[-1]['status']}, but with no resource"
        if not isinstance(found, dict):
            raise ApiError(problem)
        if id_field and not strict_json.dig_text(found, id_field):
            raise ApiError(f"{problem}: it has no {id_field}")
        return found

    def pdf(self, url: str) -> bytes:
        """GET a PDF. One redirect is followed, since files often live on a storage host."""
        reply = self._call("GET", url, limit=MAX_PDF)
        target = _safe_redirect(url, reply)
        if target:
            reply = self._call("GET", target, limit=MAX_PDF, shown=f"{url} (redirected)")
        self._check_status("GET", url, reply, answered_at=target or url)
        if b"%PDF-" not in reply.body[:1024]:
            raise _failure("GET", url, reply, ", but the reply is not a PDF")
        return reply.body

    @contextmanager
    def one_large_reply_at_a_time(self) -> Iterator[None]:
        """Once a call in this block has read a large reply, no other thread reads one until the block ends.

        Parsing a large reply takes many times its size, so forty at once would fill a small dyno. If a reply is large,
        `http.request` takes a lock that the whole process shares, and leaves it on this stack until the block ends.
        """
        with ExitStack() as stack:
            self._held_until_parsed = stack
            try:
                yield
            finally:
                self._held_until_parsed = None

    @sealed()
    def _call(
        self, method: str, url: str, body: Json | None = None, limit: int = MAX_REPLY, shown: str = ""
    ) -> http.Reply:
        """Make one call and record it. `shown` is recorded in place of a URL that may hold a signature."""
        is_own_host = self._is_own_host(url)
        credential = {}
        if is_own_host:  # The budget is this host's, and the credential goes to no other.
            rates.spend_api_call(self.source, self.prefetch)
            credential = self.provider.api_headers(self.source)
        headers = {"User-Agent": "flask-webhook-receiver"}
        content = None
        if body is not None:
            headers["Content-Type"] = "application/json"
            content = json.dumps(body).encode()

        started = time.monotonic()
        call: Json = {"at": times.iso(times.now()), "method": method, "url": clip(shown or url, 500), "status": None}
        self.calls.append(call)
        try:
            reply = http.request(method, url, headers | credential, content, limit, self._held_until_parsed)
        except http.NoReply as error:
            raise ApiError(f"{method} {call['url']} failed: {error}") from None
        finally:
            call["ms"] = times.ms_since(started)
        call |= {"status": reply.status, "bytes": len(reply.body)}
        if reply.status >= 400:
            call["said"] = _excerpt(reply.body, credential)
        if reply.status == 429:
            self._back_off(reply, is_own_host)
        return reply

    def _is_own_host(self, url: str) -> bool:
        return http.origin(url) == http.origin(self.source.api_url)

    def _check_status(self, method: str, url: str, reply: http.Reply, answered_at: str) -> None:
        """Raise unless the reply is a 2xx. `answered_at` is the URL that gave it, after any redirect."""
        if reply.status in (401, 403) and self._is_own_host(answered_at):
            setting = "API_PASSWORD" if "API_PASSWORD" in self.source.options else "API_TOKEN"
            raise _failure(method, url, reply, f"; check {self.source.prefix}{setting} and API_URL")
        if not 200 <= reply.status < 300:
            raise _failure(method, url, reply, "")

    def _back_off(self, reply: http.Reply, is_own_host: bool) -> NoReturn:
        """Raise for a 429. One from the source's own API pauses all of the source's calls, on every worker."""
        seconds = self._seconds_to_wait(reply)
        if not is_own_host:
            raise TooManyRequests(seconds, "The host of a download answered 429")
        reason = f"{self.provider.title} answered 429"
        logs.info("pause", source=self.source, status=429, seconds=round(seconds))
        rates.pause(self.source, seconds, reason, self.prefetch)
        raise TooManyRequests(seconds, reason, self.source)

    def _seconds_to_wait(self, reply: http.Reply) -> float:
        """Read the wait from the first header that names one, or else from a `wait` in the body."""
        hints = [reply.headers.get(name, "") for name in self.provider.wait_headers]
        with suppress(strict_json.Unreadable):
            hints.append(str(strict_json.dig(strict_json.loads(reply.body), "wait")))
        for hint in hints:
            seconds = _seconds(hint)
            if seconds is not None:
                return min(max(seconds, 1), MAX_PAUSE)
        return DEFAULT_PAUSE


def _safe_redirect(url: str, reply: http.Reply) -> str | None:
    """Return where a reply redirects to, unless that would step down from https or hold a password."""
    if reply.status not in REDIRECTS:
        return None
    try:
        target = urljoin(url, reply.headers.get("Location", ""))
    except ValueError:
        return None
    steps_down = not target.startswith("https:") and not url.startswith("http:")
    if steps_down or not http.is_safe_url(target):
        return None
    return target


def _excerpt(body: bytes, credential: dict[str, str]) -> str:
    """Return the start of the API's explanation of an error, less any secret that it echoes."""
    start = body[:20_000]
    text = start.decode(errors="replace")
    with suppress(strict_json.Unreadable):  # JSON is written out again, so that escapes cannot hide a secret.
        text = json.dumps(strict_json.loads(start), ensure_ascii=False)
    tokens_sent = [value.rpartition(" ")[2] for value in credential.values()]  # A refreshed token is in no setting.
    redacted = settings().redact(text, *tokens_sent)
    return clip(" ".join(redacted.split()), 200)


def _failure(method: str, url: str, reply: http.Reply, more: str) -> ApiError:
    return ApiError(f"{method} {clip(url, 500)} answered {reply.status}{more}", reply.status, reply.body)


def _seconds(hint: str) -> float | None:
    """Read a wait that is given as seconds, as a Unix time or as an HTTP date."""
    with suppress(ValueError):
        number = float(hint)
        if 1e9 < number < math.inf:
            return number - time.time()
        if 0 <= number <= 1e9:
            return number
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(hint).timestamp() - time.time()
    return None
