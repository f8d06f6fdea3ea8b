"""The small tools in lib/, where no other test reaches them."""

import ctypes
import io

from webhook_receiver.lib import streams


def test_a_large_body_is_read_where_the_c_library_has_no_mallopt(monkeypatch):
    """musl loads under the name of glibc, and then lacks the function."""
    monkeypatch.setattr(ctypes, "CDLL", lambda name: object())
    streams.return_large_blocks.cache_clear()
    body = b"x" * (streams.LARGE + 1)
    with streams.read_bounded(io.BytesIO(body).read, 2 * streams.LARGE) as content:
        assert content == body
    streams.return_large_blocks.cache_clear()
