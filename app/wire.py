"""The HTTP side of the inbox: the request's bytes and headers, the answer, and its log line."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO

from flask import Response, after_this_request, jsonify, request

from app.config import Source
from app.lib import logs
from app.lib.streams import MIB, read_bounded
from app.lib.times import ms_since
from app.providers.base import Provider, Refusal
from app.store.verdict import SAFE_HEADERS, Verdict

MAX_BODY = 10 * MIB
UNKNOWN_SOURCE = Refusal("not_found", "There is no webhook endpoint at this address.")
_STATUSES = {"too_large": 413, "unsupported_encoding": 415, "not_found": 404}
_HELPS_A_DIAGNOSIS = re.compile(r"signature(-\w{1,3})?$|hmac|topic$")


@contextmanager
def read_body() -> Iterator[bytes | None]:
    """The bytes as sent, whatever the content type, or None if there are too many.

    Flask's MAX_CONTENT_LENGTH would cut a chunked body short without saying so.
    """
    if (request.content_length or 0) > MAX_BODY:
        yield None
    else:
        with read_bounded(partial(_read, request.stream), MAX_BODY) as body:
            yield body


def transport_refusal(body: bytes | None) -> Refusal | None:
    if body is None:
        after_this_request(_drain_afterwards)
        return Refusal("too_large", f"The body is larger than {MAX_BODY // MIB} MiB.")
    if request.headers.get("Content-Encoding", "").strip().lower() not in ("", "identity"):
        return Refusal("unsupported_encoding", "The body has a Content-Encoding, such as gzip; send it plain.")
    return None


def kept_headers(provider: Provider, source: Source) -> dict[str, str]:
    """Every header's name, and the values that verifying and diagnosing need. A proxy's secrets are dropped."""
    wanted = {*SAFE_HEADERS, *map(str.lower, provider.header_names(source))}
    kept = {}
    for name, value in request.headers.items():
        name = name.lower()[:100]
        kept[name] = _as_utf8(value) if name in wanted or _HELPS_A_DIAGNOSIS.search(name) else ""
    return kept


def answer(provider: Provider, verdict: Verdict, ids: list[int], started: float) -> Response:
    if not (refusal := verdict.refusal):
        tally = {"accepted": len(ids), "duplicates": len(verdict.events) - len(ids)}
        tally["rejected"] = len(verdict.refusals)
        events = None if not ids else ids[0] if len(ids) == 1 else f"{ids[0]}..{ids[-1]}"
        _log(verdict, verdict.outcome(ids), 200, started, event=events, **tally)
        return jsonify(tally)
    status = _STATUSES.get(refusal.reason) or (
        provider.refused_status if verdict.verified else provider.unsigned_status
    )
    _log(verdict, refusal.reason, status, started)
    if status == 404 and not verdict.verified:  # a 404 that gave its reason would hide nothing
        refusal = UNKNOWN_SOURCE
    return _error(status, refusal.reason, refusal.detail)


def unavailable(source: Source | None, error: Exception, started: float) -> Response:
    """Our own fault is a 503, which every provider retries. Comapi would drop the event on a 400."""
    logs.info("delivery", source=source, outcome="unavailable", status=503, problem=error, ms=ms_since(started))
    response = _error(503, "unavailable", "The event could not be stored; please send it again.")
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
        source=verdict.source or f"{verdict.provider}/unknown",
        outcome=outcome,
        status=status,
        **more,
        type=only and only.type,
        key=only and only.key,
        ms=ms_since(started),
    )


def _read(stream: IO[bytes], size: int) -> bytes:
    try:
        return stream.read(size)
    except Exception:  # each server has its own errors for a broken body; what came will fail its signature
        return b""


def _drain_afterwards(response: Response) -> Response:
    """A sender that is still writing would see a broken pipe and never read our 413."""
    stream = request.stream

    def drain() -> None:
        for _ in range(100):
            if not _read(stream, MIB):
                return

    response.call_on_close(drain)
    return response


def _as_utf8(value: str) -> str:
    with suppress(UnicodeError):  # WSGI reads every header as Latin-1
        return value.encode("latin-1").decode()
    return value
