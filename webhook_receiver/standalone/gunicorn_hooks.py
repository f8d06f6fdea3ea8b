"""Hooks for gunicorn's settings file."""

import gc
import signal
import socket
import struct
from contextlib import suppress
from typing import Any

from sqlalchemy.exc import SQLAlchemyError

from webhook_receiver.store.capacity import start_up_warnings
from webhook_receiver.store.database import checkpoint


def when_ready(server: Any) -> None:
    """Log the start-up warnings, and exempt the loaded app from garbage collection before the processes fork."""
    gc.freeze()  # Otherwise each process stops now and then, for 0.1 s, to scan it.
    with server.app.wsgi().app_context():
        for warning in start_up_warnings(web_processes=server.num_workers):
            server.log.warning(warning)


def post_fork(server: Any, worker: Any) -> None:
    """Drop a peer that falls silent for 10 s in mid-request. gunicorn would lend it a thread for ever."""
    for listener in worker.sockets:
        listener.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 10, 0))


def post_worker_init(worker: Any) -> None:
    """Leave Ctrl-C to the master, which passes it on. A process that also took it from the terminal could deadlock."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def on_exit(server: Any) -> None:
    """Leave a SQLite database whole in its one file, so that it can be copied."""
    with server.app.wsgi().app_context(), suppress(SQLAlchemyError):
        checkpoint()
