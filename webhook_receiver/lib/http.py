"""HTTP requests that are bounded in time and size, and follow no redirect by themselves."""

import http.client
import io
import ipaddress
import socket
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection

from webhook_receiver.lib.streams import MIB, SMALL, read_bounded

CONNECT_SECONDS = 5
IDLE_SECONDS = 60  # a connection is not reused after this: a gateway that has forgotten it may stay silent
REPLY_SECONDS = 10  # for the whole reply, however slowly it trickles
_this_thread = threading.local()


class NoReply(Exception):
    """The server could not be reached, was too slow, or sent too much."""


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Mapping[str, str] = field(repr=False)  # either may echo a credential
    body: bytes = field(repr=False)


def request(
    method: str,
    url: str,
    headers: Mapping[str, str | bytes],
    body: bytes | None = None,
    limit: int = 10 * MIB,
    hold: ExitStack | None = None,
) -> Reply:
    """With `hold`, no other thread takes a large reply into memory until that stack is closed."""
    try:
        reply = _send(method, url, dict(headers), body)
        try:
            with ExitStack() as own:
                if (content := (hold or own).enter_context(read_bounded(reply.read, limit, SMALL))) is None:
                    raise NoReply(f"the reply is larger than {limit // MIB} MiB")
                return Reply(reply.status, reply.headers, content)
        finally:
            reply.close()
            reply.release_conn()
    except urllib3.exceptions.ReadTimeoutError:
        raise NoReply(f"no complete reply within {REPLY_SECONDS} s") from None
    except (urllib3.exceptions.HTTPError, OSError) as error:
        # Only our side's words: a broken reply is quoted in the error, and might echo a credential.
        cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
        raise NoReply(getattr(cause, "strerror", None) or type(error).__name__) from None


def _send(method: str, url: str, headers: dict[str, Any], body: bytes | None) -> urllib3.BaseHTTPResponse:
    """A gateway may have forgotten a connection that we kept. Then a GET is made again, until it has a new one."""
    while True:
        _this_thread.connected = False
        try:
            return _pools.request(method, url, body, headers=headers, preload_content=False)
        except (urllib3.exceptions.ProtocolError, urllib3.exceptions.SSLError):
            if method != "GET" or _this_thread.connected:
                raise
            _pools.clear()  # the others have been idle as long


def origin(url: str) -> tuple[str | None, str | None, int | None]:
    parts = urllib3.util.parse_url(url)
    return parts.scheme, parts.host, parts.port or (443 if parts.scheme == "https" else 80)


def is_safe_url(url: str) -> bool:
    """Whether it is https, or plain http that stays on this machine, and holds no password."""
    try:
        parts = urllib3.util.parse_url(url)
        if not parts.host or parts.auth or parts.scheme not in ("http", "https"):
            return False
        local = parts.host == "localhost"
        return parts.scheme == "https" or local or ipaddress.ip_address(parts.host.strip("[]")).is_loopback
    except ValueError:
        return False


# urllib3 times each read, not the reply. These classes put one deadline on all of its reads.


class _Deadline(io.RawIOBase):
    def __init__(self, sock: socket.socket, raw: Any) -> None:
        self._sock, self._raw, self._end = sock, raw, time.monotonic() + REPLY_SECONDS

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if (left := self._end - time.monotonic()) <= 0:
            raise TimeoutError("timed out")
        self._sock.settimeout(left)
        return int(self._raw.readinto(buffer))

    def close(self) -> None:
        self._raw.close()
        super().close()


class _TimedResponse(http.client.HTTPResponse):
    def __init__(self, sock: socket.socket, *args: Any, **kwargs: Any) -> None:
        super().__init__(sock, *args, **kwargs)
        self.fp = io.BufferedReader(_Deadline(sock, self.fp.detach()))


class _Connection(HTTPConnection):
    response_class, _used_at = _TimedResponse, 0.0

    def connect(self) -> None:
        _this_thread.connected = True
        super().connect()

    def getresponse(self) -> urllib3.HTTPResponse:  # type: ignore[override]
        self._used_at = time.monotonic()
        return super().getresponse()

    @property
    def is_connected(self) -> bool:
        return time.monotonic() - self._used_at < IDLE_SECONDS and super().is_connected


class _HttpPool(urllib3.HTTPConnectionPool):
    ConnectionCls = _Connection


class _HttpsPool(urllib3.HTTPSConnectionPool):
    class ConnectionCls(_Connection, HTTPSConnection):
        pass


_pools = urllib3.PoolManager(maxsize=48, retries=False, timeout=CONNECT_SECONDS)
_pools.pool_classes_by_scheme = {"http": _HttpPool, "https": _HttpsPool}
