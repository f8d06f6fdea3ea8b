"""Calls to a provider's API: authenticated, within its rate limit, and recorded."""

import json
import time
from contextlib import ExitStack, suppress
from email.utils import parsedate_to_datetime
from typing import Any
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

MAX_PDF = 25 * MIB
DEFAULT_PAUSE, MAX_PAUSE = 5, 3600  # seconds, for a 429 that names no wait or an absurd one


class ApiError(Exception):
    """Names the call and what went wrong. The reply's body is kept out of the message."""

    def __init__(self, message: str, status: int | None = None, body: bytes = b"") -> None:
        super().__init__(message)
        self.status, self.body = status, body[:2000]


class TooManyRequests(rates.Paused):
    """This very call was answered 429."""


def url_of(source: Source, *segments: str) -> str:
    """A URL under the source's API. Each argument is one path segment, whatever it holds."""
    return "/".join([source.api_url, *map(path_segment, segments)])


class Api:
    def __init__(self, provider: Provider, source: Source, prefetch: bool = False) -> None:
        """With `prefetch`, calls are made only with budget that no event needs."""
        self.provider, self.source, self.prefetch = provider, source, prefetch
        self.calls: list[Json] = []
        self.hold: ExitStack | None = None  # see http.request

    def json(self, method: str, url: str, body: Json | None = None) -> Any:
        reply = self._succeed(method, url, self._call(method, url, body))
        try:
            return strict_json.loads(reply.body) if reply.body else None
        except strict_json.Unreadable as error:
            raise _failure(method, url, reply, f", but the reply {error}") from None

    def resource(self, url: str, wrapper: str = "", id_field: str = "") -> Json:
        found = self.json("GET", url)
        if wrapper and isinstance(found, dict) and (wrapper in found or "id" not in found):
            found = found.get(wrapper)
        if not isinstance(found, dict) or (id_field and not strict_json.dig_text(found, id_field)):
            lacking = f": it has no {id_field}" if isinstance(found, dict) else ""
            raise ApiError(f"GET {clip(url, 500)} answered {self.calls[-1]['status']}, but with no resource{lacking}")
        return found

    def pdf(self, url: str) -> bytes:
        reply = self._call("GET", url, limit=MAX_PDF)
        if reply.status in (301, 302, 303, 307, 308):  # files often live on a storage host
            with suppress(ValueError):
                target = urljoin(url, reply.headers.get("Location", ""))
                if http.is_safe_url(target) and (target.startswith("https:") or url.startswith("http:")):
                    reply = self._call("GET", target, limit=MAX_PDF, shown=f"{url} (redirected)")
        if b"%PDF-" not in self._succeed("GET", url, reply).body[:1024]:
            raise _failure("GET", url, reply, ", but the reply is not a PDF")
        return reply.body

    @sealed()
    def _call(
        self, method: str, url: str, body: Json | None = None, limit: int = 10 * MIB, shown: str = ""
    ) -> http.Reply:
        headers = {"User-Agent": "flask-webhook-receiver"}
        if body is not None:
            headers["Content-Type"] = "application/json"
        own_host = http.origin(url) == http.origin(self.source.api_url)
        if own_host:
            rates.spend_api_call(self.source, self.prefetch)
        credential = self.provider.api_headers(self.source) if own_host else {}  # it goes nowhere else
        headers |= credential
        started = times.now()
        call: Json = {"at": times.iso(started), "method": method, "url": clip(shown or url, 500), "status": None}
        self.calls.append(call)
        try:
            reply = http.request(
                method, url, headers, None if body is None else json.dumps(body).encode(), limit, self.hold
            )
        except http.NoReply as error:
            raise ApiError(f"{method} {call['url']} failed: {error}") from None
        finally:
            call["ms"] = round((times.now() - started).total_seconds() * 1000)
        call |= {"status": reply.status, "bytes": len(reply.body)}
        if reply.status >= 400:
            call["said"] = _excerpt(reply.body, credential)
        if reply.status == 429:
            seconds = self._wait(reply)
            if not own_host:
                raise TooManyRequests(seconds, "The host of a download answered 429")
            logs.info("pause", source=self.source, status=429, seconds=round(seconds))
            rates.pause(self.source, seconds, reason := f"{self.provider.title} answered 429", self.prefetch)
            raise TooManyRequests(seconds, reason, self.source)
        return reply

    def _succeed(self, method: str, url: str, reply: http.Reply) -> http.Reply:
        if 200 <= reply.status < 300:
            return reply
        hint = f"; check {self.source.prefix}{credential_setting(self.source)} and API_URL"
        raise _failure(method, url, reply, hint if reply.status in (401, 403) else "")

    def _wait(self, reply: http.Reply) -> float:
        signals = [reply.headers.get(name, "") for name in self.provider.wait_headers]
        with suppress(strict_json.Unreadable):
            signals.append(str(strict_json.dig(strict_json.loads(reply.body), "wait")))
        waits = [wait for signal in signals if (wait := _seconds(signal)) is not None]
        return min(max(waits[0], 1), MAX_PAUSE) if waits else DEFAULT_PAUSE


def credential_setting(source: Source) -> str:
    return "API_PASSWORD" if "API_PASSWORD" in source.options else "API_TOKEN"


def _excerpt(body: bytes, credential: dict[str, str]) -> str:
    """The start of the API's explanation, less any secret that it echoes."""
    text = body[:20_000].decode(errors="replace")
    with suppress(strict_json.Unreadable):  # so that escapes cannot hide a secret
        text = json.dumps(strict_json.loads(body[:20_000]), ensure_ascii=False)
    sent = [value.rpartition(" ")[2] for value in credential.values()]  # a refreshed token is in no setting
    return clip(" ".join(settings().redact(text, *sent).split()), 200)


def _failure(method: str, url: str, reply: http.Reply, more: str) -> ApiError:
    return ApiError(f"{method} {clip(url, 500)} answered {reply.status}{more}", reply.status, reply.body)


def _seconds(signal: str) -> float | None:
    with suppress(ValueError):
        if 0 <= (number := float(signal)) < float("inf"):
            return number - time.time() if number > 1e9 else number  # that large, it is a Unix time
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(signal).timestamp() - time.time()
    return None
