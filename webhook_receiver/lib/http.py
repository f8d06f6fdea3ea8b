"""HTTP requests that are bounded in time and size, and follow no redirect by themselves."""

import http.client
import io
import ipaddress
import os
import socket
import ssl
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
IDLE_SECONDS = 60  # A connection is not reused after this, since a gateway that has forgotten it may stay silent.
REPLY_SECONDS = 10  # This is for the whole reply, however slowly it trickles.
_this_thread = threading.local()  # Its `connected` says whether the thread's last request opened a new connection.


class NoReply(Exception):
    """The server could not be reached, was too slow, or sent too much."""


@dataclass(frozen=True)
class Reply:
    """A server's whole answer. Its repr leaves out the headers and the body, which may echo a credential."""

    status: int
    headers: Mapping[str, str] = field(repr=False)
    body: bytes = field(repr=False)


def request(
    method: str,
    url: str,
    headers: Mapping[str, str | bytes],
    body: bytes | None = None,
    limit: int = 10 * MIB,
    hold: ExitStack | None = None,
) -> Reply:
    """Make one request and return the reply, whatever its status. Raise NoReply if there is no complete one.

    `limit` is the most bytes that the reply's body may have.
    With `hold`, no other thread takes a large reply into memory until that stack is closed.
    """
    try:
        response = _send(method, url, dict(headers), body)
        return _read(response, limit, hold)
    except urllib3.exceptions.ReadTimeoutError:
        raise NoReply(f"no complete reply within {REPLY_SECONDS} s") from None
    except (urllib3.exceptions.HTTPError, OSError) as error:
        raise NoReply(_describe(error)) from None


def origin(url: str) -> tuple[str | None, str | None, int | None]:
    """Return a URL's scheme, host and port, with the scheme's usual port if it names none."""
    parts = urllib3.util.parse_url(url)
    usual_port = 443 if parts.scheme == "https" else 80
    return parts.scheme, parts.host, parts.port or usual_port


def is_safe_url(url: str) -> bool:
    """Return whether a URL holds no password, and is either https or plain http that stays on this machine."""
    try:
        parts = urllib3.util.parse_url(url)
        if not parts.host or parts.auth or parts.scheme not in ("http", "https"):
            return False
        if parts.scheme == "https" or parts.host == "localhost":
            return True
        return ipaddress.ip_address(parts.host.strip("[]")).is_loopback
    except ValueError:
        return False


def _send(method: str, url: str, headers: dict[str, Any], body: bytes | None) -> urllib3.BaseHTTPResponse:
    """Send the request. A GET that breaks on a kept connection is sent again, since a gateway may have dropped that."""
    while True:
        _this_thread.connected = False
        try:
            return _shared.pools.request(method, url, body, headers=headers, preload_content=False)
        except (urllib3.exceptions.ProtocolError, urllib3.exceptions.SSLError):
            if method != "GET" or _this_thread.connected:
                raise
            _shared.pools.clear()  # The other kept connections have been idle at least as long.


def _read(response: urllib3.BaseHTTPResponse, limit: int, hold: ExitStack | None) -> Reply:
    try:
        with ExitStack() as own:
            stack = hold or own
            content = stack.enter_context(read_bounded(response.read, limit, SMALL))
            if content is None:
                raise NoReply(f"the reply is larger than {limit // MIB} MiB")
            return Reply(response.status, response.headers, content)
    finally:
        response.close()
        response.release_conn()


def _describe(error: Exception) -> str:
    """Name a failure in the system's words alone. urllib3's message quotes the reply, which may echo a credential."""
    for each in (error.__cause__, *error.args[:1], error):  # urllib3 passes a TLS error on as an argument.
        if isinstance(each, OSError) and each.strerror:
            return each.strerror
    return type(error).__name__


# urllib3 times each read, not the reply. The classes below put one deadline on all the reads of a reply.


class _Deadline(io.RawIOBase):
    """A socket's stream, on which each read may take only the time that the reply has left."""

    def __init__(self, sock: socket.socket, raw: Any) -> None:
        self._sock = sock
        self._raw = raw
        self._end = time.monotonic() + REPLY_SECONDS

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        seconds_left = self._end - time.monotonic()
        if seconds_left <= 0:
            raise TimeoutError("timed out")
        self._sock.settimeout(seconds_left)
        return int(self._raw.readinto(buffer))

    def close(self) -> None:
        self._raw.close()
        super().close()


class _TimedResponse(http.client.HTTPResponse):
    """Relies on http.client reading the whole reply through `fp`. tests/extension/test_fetching.py guards it."""

    def __init__(self, sock: socket.socket, *args: Any, **kwargs: Any) -> None:
        super().__init__(sock, *args, **kwargs)
        self.fp = io.BufferedReader(_Deadline(sock, self.fp.detach()))


class _Connection(HTTPConnection):
    """A connection whose replies are timed, and which counts as closed once it has been idle for too long."""

    response_class = _TimedResponse
    _used_at = 0.0

    def connect(self) -> None:
        _this_thread.connected = True
        super().connect()

    def getresponse(self) -> urllib3.HTTPResponse:  # type: ignore[override]
        self._used_at = time.monotonic()
        return super().getresponse()

    @property
    def is_connected(self) -> bool:
        return time.monotonic() - self._used_at < IDLE_SECONDS and super().is_connected


class _TlsConnection(_Connection, HTTPSConnection):
    def connect(self) -> None:
        self.ssl_context = _shared.tls_context()
        super().connect()


class _HttpPool(urllib3.HTTPConnectionPool):
    ConnectionCls = _Connection


class _HttpsPool(urllib3.HTTPSConnectionPool):
    ConnectionCls = _TlsConnection


class _Shared:
    """What the threads of one process share: the kept connections, and one TLS context."""

    def __init__(self) -> None:
        self.pools = urllib3.PoolManager(maxsize=48, retries=False, timeout=CONNECT_SECONDS)
        self.pools.pool_classes_by_scheme = {"http": _HttpPool, "https": _HttpsPool}
        self._tls_context: ssl.SSLContext | None = None
        self._loading = threading.Lock()

    def tls_context(self) -> ssl.SSLContext:
        """Return the context that checks certificates and host names, against SSL_CERT_FILE or the system's store.

        It is made at the first https call. Left alone, urllib3 would load the whole store for each connection.
        """
        with self._loading:
            if self._tls_context is None:
                context = urllib3.util.create_urllib3_context()
                context.load_default_certs()
                self._tls_context = context
            return self._tls_context


def _start_afresh() -> None:
    """Keep a forked process off its parent's connections, and off a lock that one of the parent's threads held."""
    global _shared
    _shared = _Shared()


_shared = _Shared()
os.register_at_fork(after_in_child=_start_afresh)
