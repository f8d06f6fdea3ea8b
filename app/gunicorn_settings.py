"""gunicorn's settings, for the Procfile and for `receiver up`."""

import gc
import os
import signal
import socket
import struct
from typing import Any

from webhook_receiver.standalone import start_up_warnings

# "::" takes IPv4 too, and some hosts have only IPv6.
bind = f"{'[::]' if socket.has_dualstack_ipv6() else '0.0.0.0'}:{os.environ.get('PORT', '8000')}"

# Each process holds up to 4 database and 2 Redis connections. Heroku sets 2 on its small dynos.
workers = int(os.environ.get("WEB_CONCURRENCY", "2"))

# Requests spend their time waiting for a commit, which they share. They hold no connection meanwhile.
worker_class = "gthread"
threads = 32

preload_app = True  # a wrong setting stops start-up with one line, and the processes share memory
keepalive = 95  # outlasts the 90 s of Heroku's router, so that the router closes first
graceful_timeout = 20  # inside the 30 s that Heroku allows
control_socket_disable = True  # nothing here uses it


def when_ready(server: Any) -> None:
    gc.freeze()  # otherwise each process stops now and then, for 0.1 s, to scan the loaded app
    with server.app.wsgi().app_context():
        for warning in start_up_warnings(web_processes=server.num_workers):
            server.log.warning(warning)


def post_fork(server: Any, worker: Any) -> None:
    """Drop a peer that falls silent for 10 s in mid-request. gunicorn would lend it a thread for ever."""
    for listener in worker.sockets:
        listener.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 10, 0))


def post_worker_init(worker: Any) -> None:
    """The master passes Ctrl-C on. A worker that also took it from the terminal could deadlock."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
