"""The HTTP side of the inbox: the request's bytes and headers, the answer, and its log line."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from flask import Response, after_this_request, jsonify, request
from werkzeug.exceptions import RequestEntityTooLarge
from werkzeug.wsgi import get_input_stream

from webhook_receiver.config import Source
from webhook_receiver.lib import logs, times
from webhook_receiver.lib.streams import LARGE, MIB, read_bounded
from webhook_receiver.provider import Provider
from webhook_receiver.store.verdict import SAFE_HEADERS, Verdict
from webhook_receiver.values import Delivery, Refusal

MAX_BODY = 10 * MIB
LET_THROUGH = "webhook_receiver.let_through"  # A key in the environ of a webhook that the app has not turned away.
UNKNOWN_SOURCE = Refusal("not_found", "There is no webhook endpoint at this address.")
_MOST_DRAINED = 100  # MiB of a body that is too large. After that, its sender is cut off.
_STATUSES = {"too_large": 413, "unsupported_encoding": 415, "not_found": 404, "error": 500}
_HELPS_A_DIAGNOSIS = re.compile(r"signature(-\w{1,3})?$|hmac|topic$")  # Headers that another provider might send.


class Incomplete(OSError):
    """The body stalled or broke off. It is not judged, since what came would fail its signature like a forgery."""


class _Recording(io.RawIOBase):
    """A request's stream that keeps what is read from it."""

    def __init__(self, source: IO[bytes]) -> None:
        self.source = source
        self.recorded = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self.source.read(len(buffer))
        self.recorded.write(chunk)
        if self.recorded.tell() > MAX_BODY:
            raise RequestEntityTooLarge
        buffer[: len(chunk)] = chunk
        return len(chunk)


def keep_body() -> None:
    """Keep the body for `read_body`, even if the app parses it first, and lift the app's MAX_CONTENT_LENGTH.

    This relies on `request.stream` being a cached property, through which Flask does all its reading.
    tests/extension/test_hosts_ways.py guards it.
    """
    if "stream" not in vars(request):  # If it is there, something may have read a part already.
        request.stream = _Recording(get_input_stream(request.environ))  # type: ignore[assignment]


def is_probe() -> bool:
    """Return whether the request only asks if the URL is there, as senders and monitors do with HEAD."""
    return request.method == "HEAD"


@contextmanager
def read_body() -> Iterator[bytes | None]:
    """Give the body's bytes as sent, whatever their content type, or None if there are too many.

    Flask's MAX_CONTENT_LENGTH is not used for the limit, since it cuts a chunked body short without saying so.
    """
    read = _reader_from_the_start()
    promised = request.content_length or 0
    if promised > MAX_BODY:
        yield None
        return
    with read_bounded(read, MAX_BODY) as body:
        if body == b"":
            body = request.get_data()  # A view of the host's own may have read the body, and Flask kept it.
        if body is not None and len(body) < promised:
            raise Incomplete(f"only {len(body):,} of {promised:,} bytes could be read")
        if body and len(body) <= LARGE:
            request.stream = io.BytesIO(body)  # The view may want to read the body after us.
        yield body


def delivery(provider: Provider, source: Source, body: bytes) -> Delivery:
    """Describe the current request as a Delivery, which is all that verifying and reading see of it."""
    return Delivery(source, body, _kept_headers(provider, source), times.now(), _url_as_sent())


def transport_refusal(body: bytes | None) -> Refusal | None:
    """Return a refusal if the body is too large or is compressed, and otherwise None."""
    if body is None:
        after_this_request(_drain_afterwards)
        return Refusal("too_large", f"The body is larger than {MAX_BODY // MIB} MiB.")
    if request.headers.get("Content-Encoding", "").strip().lower() not in ("", "identity"):
        return Refusal("unsupported_encoding", "The body has a Content-Encoding, such as gzip; send it plain.")
    return None


def answer(verdict: Verdict, ids: list[int], started: float) -> Response:
    """Log a delivery, and make its answer. `ids` are those of the events that were new."""
    refusal = verdict.refusal
    if not refusal:
        tally = {"accepted": len(ids), "duplicates": len(verdict.events) - len(ids), "rejected": len(verdict.refusals)}
        _log(verdict, verdict.outcome(ids), 200, started, event=logs.span_of(ids), **tally)
        return jsonify(tally)

    status = _status_of(refusal, verdict)
    _log(verdict, refusal.reason, status, started)
    if status == 404 and not verdict.verified:
        refusal = UNKNOWN_SOURCE  # The 404 is there to hide the source, and its true reason would give that away.
    return _error(status, refusal.reason, refusal.detail)


def unavailable(source: Source | None, error: Exception, started: float) -> Response:
    """Log a delivery that could not be stored, and answer 503. Every provider retries that; some drop a 400."""
    if isinstance(error, Incomplete):
        reason = "incomplete"
        detail = "The body did not arrive whole; please send it again."
    else:
        reason = "unavailable"
        detail = "The event could not be stored; please send it again."
    logs.warning("delivery", source=source, outcome=reason, status=503, problem=error, ms=times.ms_since(started))
    response = _error(503, reason, detail)
    response.headers["Retry-After"] = "10"
    return response


def _url_as_sent() -> str:
    """Return the URL as the sender spelt it, since some sign it. `request.url` respells its escapes."""
    target = request.environ.get("RAW_URI", "")
    if not target.startswith("/"):  # Not every server gives RAW_URI.
        return _as_utf8(request.url)
    host = request.environ.get("HTTP_HOST", "")
    return _as_utf8(f"{request.scheme}://{host}{target}")


def _kept_headers(provider: Provider, source: Source) -> dict[str, str]:
    """Keep every header's name, but only the values that verifying and diagnosing need. Others may be secrets."""
    wanted = {*SAFE_HEADERS, *map(str.lower, provider.header_names(source))}
    kept = {}
    for sent_name, value in request.headers.items():
        name = sent_name.lower()[:100]
        if name in wanted or _HELPS_A_DIAGNOSIS.search(name):
            kept[name] = _as_utf8(value)
        else:
            kept[name] = ""
    return kept


def _status_of(refusal: Refusal, verdict: Verdict) -> int:
    if refusal.reason in _STATUSES:
        return _STATUSES[refusal.reason]
    if verdict.verified:
        return verdict.provider.refused_status
    return verdict.provider.unsigned_status


def _error(status: int, reason: str, detail: str) -> Response:
    response = jsonify(error=reason, detail=detail)
    response.status_code = status
    return response


def _log(verdict: Verdict, outcome: str, status: int, started: float, **fields: object) -> None:
    if len(verdict.events) == 1:
        event, _ = verdict.events[0]
        fields.update(type=event.type, key=event.key)
    source = verdict.source or f"{verdict.provider.name}/unknown"
    logs.info("delivery", source=source, outcome=outcome, status=status, **fields, ms=times.ms_since(started))


def _reader_from_the_start() -> Callable[[int], bytes]:
    """Stop recording the body. Return a function that reads what was recorded, and then the rest."""
    stream: object = request.stream
    recorded = io.BytesIO()
    if isinstance(stream, _Recording):
        request.stream = stream.source
        recorded = stream.recorded
        recorded.seek(0)
    rest = request.stream
    return lambda size: recorded.read(size) or _read(rest, size)


def _read(stream: IO[bytes], size: int) -> bytes:
    try:
        return stream.read(size)
    except Exception as error:  # Each server has errors of its own for a broken body.
        raise Incomplete(f"the body stalled or broke off ({type(error).__name__})") from None


def _drain_afterwards(response: Response) -> Response:
    """Read the rest of the body after answering. A sender that is still writing would else miss our 413."""
    stream = request.stream

    def drain() -> None:
        with suppress(Incomplete):
            for _ in range(_MOST_DRAINED):
                if not _read(stream, MIB):
                    break

    response.call_on_close(drain)
    return response


def _as_utf8(value: str) -> str:
    """Undo WSGI's reading of a header as Latin-1, if its bytes are UTF-8."""
    try:
        return value.encode("latin-1").decode()
    except UnicodeError:
        return value
