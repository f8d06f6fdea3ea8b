"""The HTTP side of the inbox: the request's bytes and headers, the answer, and its log line."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from flask import Response, after_this_request, jsonify, request

from webhook_receiver.config import Source
from webhook_receiver.lib import logs, times
from webhook_receiver.lib.streams import LARGE, MIB, read_bounded
from webhook_receiver.provider import Provider
from webhook_receiver.store.verdict import SAFE_HEADERS, Verdict
from webhook_receiver.values import Delivery, Refusal

MAX_BODY = 10 * MIB
UNKNOWN_SOURCE = Refusal("not_found", "There is no webhook endpoint at this address.")
_STATUSES = {"too_large": 413, "unsupported_encoding": 415, "not_found": 404, "error": 500}
_HELPS_A_DIAGNOSIS = re.compile(r"signature(-\w{1,3})?$|hmac|topic$")


class Incomplete(OSError):
    """The body stalled or broke off. What came would fail its signature, and pass for a forgery."""


def is_probe() -> bool:
    return request.method == "HEAD"  # senders and monitors try the URL with it


@contextmanager
def read_body() -> Iterator[bytes | None]:
    """The bytes as sent, whatever the content type, or None if there are too many.

    Flask's MAX_CONTENT_LENGTH would cut a chunked body short without saying so.
    """
    promised = request.content_length or 0
    if promised > MAX_BODY:
        yield None
        return
    with read_bounded(_reader(request.stream), MAX_BODY) as body:
        if body == b"":
            body = request.get_data()  # the view may have looked already
        if body is not None and len(body) < promised:
            raise Incomplete(f"only {len(body):,} of {promised:,} bytes could be read")
        if body and len(body) <= LARGE:
            request.stream = io.BytesIO(body)  # and it may look afterwards
        yield body


def delivery(provider: Provider, source: Source, body: bytes) -> Delivery:
    target = request.environ.get("RAW_URI", "")  # request.url would respell its escapes
    url = f"{request.scheme}://{request.environ.get('HTTP_HOST', '')}{target}" if target[:1] == "/" else request.url
    return Delivery(source, body, _kept_headers(provider, source), times.now(), _as_utf8(url))


def transport_refusal(body: bytes | None) -> Refusal | None:
    if body is None:
        after_this_request(_drain_afterwards)
        return Refusal("too_large", f"The body is larger than {MAX_BODY // MIB} MiB.")
    if request.headers.get("Content-Encoding", "").strip().lower() not in ("", "identity"):
        return Refusal("unsupported_encoding", "The body has a Content-Encoding, such as gzip; send it plain.")
    return None


def _kept_headers(provider: Provider, source: Source) -> dict[str, str]:
    """Every header's name, and the values that verifying and diagnosing need. A proxy's secrets are dropped."""
    wanted = {*SAFE_HEADERS, *map(str.lower, provider.header_names(source))}
    kept = {}
    for name, value in request.headers.items():
        name = name.lower()[:100]
        kept[name] = _as_utf8(value) if name in wanted or _HELPS_A_DIAGNOSIS.search(name) else ""
    return kept


def answer(verdict: Verdict, ids: list[int], started: float) -> Response:
    if not (refusal := verdict.refusal):
        tally = {"accepted": len(ids), "duplicates": len(verdict.events) - len(ids)}
        tally["rejected"] = len(verdict.refusals)
        _log(verdict, verdict.outcome(ids), 200, started, event=logs.span_of(ids), **tally)
        return jsonify(tally)
    usual = verdict.provider.refused_status if verdict.verified else verdict.provider.unsigned_status
    status = _STATUSES.get(refusal.reason, usual)
    _log(verdict, refusal.reason, status, started)
    if status == 404 and not verdict.verified:  # a 404 that gave its reason would hide nothing
        refusal = UNKNOWN_SOURCE
    return _error(status, refusal.reason, refusal.detail)


def unavailable(source: Source | None, error: Exception, started: float) -> Response:
    """A 503, which every provider retries. Some would drop the event on a 400."""
    reason, detail = "unavailable", "The event could not be stored; please send it again."
    if isinstance(error, Incomplete):
        reason, detail = "incomplete", "The body did not arrive whole; please send it again."
    logs.warning("delivery", source=source, outcome=reason, status=503, problem=error, ms=times.ms_since(started))
    response = _error(503, reason, detail)
    response.headers["Retry-After"] = "10"
    return response


def _error(status: int, reason: str, detail: str) -> Response:
    response = jsonify(error=reason, detail=detail)
    response.status_code = status
    return response


def _log(verdict: Verdict, outcome: str, status: int, started: float, **more: object) -> None:
    only = verdict.events[0][0] if len(verdict.events) == 1 else None
    logs.info(
        "delivery",
        source=verdict.source or f"{verdict.provider.name}/unknown",
        outcome=outcome,
        status=status,
        **more,
        type=only and only.type,
        key=only and only.key,
        ms=times.ms_since(started),
    )


def _reader(stream: IO[bytes]) -> Callable[[int], bytes]:
    def read(size: int) -> bytes:
        try:
            return stream.read(size)
        except Exception as error:  # each server has its own errors for a broken body
            raise Incomplete(f"the body stalled or broke off ({type(error).__name__})") from None

    return read


def _drain_afterwards(response: Response) -> Response:
    """A sender that is still writing would see a broken pipe and never read our 413."""
    read = _reader(request.stream)

    def drain() -> None:
        with suppress(Incomplete):
            all(read(MIB) for _ in range(100))

    response.call_on_close(drain)
    return response


def _as_utf8(value: str) -> str:
    with suppress(UnicodeError):  # WSGI reads every header as Latin-1
        return value.encode("latin-1").decode()
    return value
