"""The sandbox on a real port, with an API for Acme that each test can script."""

import logging
import threading
import time
from collections import defaultdict
from typing import NamedTuple

from flask import request
from werkzeug.serving import make_server

from tests.support.stack import TOKEN
from webhook_receiver.sandbox import create_sandbox


class Call(NamedTuple):
    at: float
    method: str
    path: str  # as it was on the wire
    headers: dict


class Api:
    def __init__(self, providers=()):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        app = create_sandbox(TOKEN, providers)
        app.url_map.merge_slashes = False
        app.add_url_rule("/acme/things/<path:id>", view_func=self._thing)
        app.before_request_funcs[None].append(self._note)
        self.state, self.calls, self.scripts = app.extensions["sandbox"], [], defaultdict(list)
        self.gates, self.answers, self.otherwise = [], {}, lambda id: {"id": id}
        self._server = make_server("127.0.0.1", 0, app, threaded=True)
        self._server.socket.listen(1024)
        self.url = f"http://127.0.0.1:{self._server.port}"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def close(self):
        for gate in self.gates:
            gate.set()
        self._server.shutdown()
        self._server.server_close()

    def script(self, id, *replies):
        """Replies for that thing, in turn: each what a Flask view returns, or a function that makes one."""
        self.scripts[id] += replies

    def fail(self, provider, status, times=1):
        self.state.faults[provider] = {"status": status, "times": times}

    def answer(self, path, *reply):
        """From now on, any call whose path holds this text gets this reply, from any provider."""
        self.answers[path] = reply

    def paths(self, containing=""):
        return [call.path for call in self.calls if containing in call.path]

    def hang(self, id, reply=None):
        """That thing's next call is not answered until the event that is returned is set."""
        gate = threading.Event()
        self.gates.append(gate)
        self.script(id, lambda: gate.wait(60) and (reply or {"id": id}))
        return gate

    def _note(self):
        self.calls.append(Call(time.time(), request.method, request.environ["RAW_URI"], dict(request.headers)))
        return next((reply for path, reply in list(self.answers.items()) if path in request.path), None)

    def _thing(self, id):
        reply = self.scripts[id].pop(0) if self.scripts[id] else self.otherwise(id)
        return reply() if callable(reply) else reply
