"""gunicorn's settings, for the Procfile and for `receiver up`."""

import os
import socket

from webhook_receiver.standalone import on_exit, post_fork, post_worker_init, when_ready  # noqa: F401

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
