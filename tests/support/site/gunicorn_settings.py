import os

from webhook_receiver.standalone import on_exit, post_fork, post_worker_init, when_ready  # noqa: F401

workers, worker_class, threads = int(os.environ.get("WEB_CONCURRENCY", "2")), "gthread", 32
preload_app = control_socket_disable = True
