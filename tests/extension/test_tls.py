"""Calls over https, to a real TLS server. Each client is a new process, since a process loads its trust store once."""

import ssl
import subprocess
import sys
import textwrap
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.stack import BARE_ENVIRONMENT, ROOT
from tests.support.tls import make_certificate

PREAMBLE = """
import os, signal, ssl, sys, threading
from concurrent.futures import ThreadPoolExecutor

loads = []
def load_default_certs(context, usual=ssl.SSLContext.load_default_certs):
    loads.append(context)
    usual(context)
ssl.SSLContext.load_default_certs = load_default_certs

from webhook_receiver.lib import http

def get(path="/", host="127.0.0.1"):
    try:
        return http.request("GET", f"https://{host}:{sys.argv[1]}{path}", {}).body.decode()
    except http.NoReply as error:
        return str(error)
"""


class Server(ThreadingHTTPServer):
    request_queue_size = 32


class AnswerWithTheClientsPort(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        if self.path == "/together":
            self.server.eight_calls.wait(30)
        body = b"port %d" % self.client_address[1]
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))


@pytest.fixture
def client(tmp_path):
    """A function that runs a script against the server, and returns the lines that it prints."""
    server_file, trust_store = make_certificate(tmp_path)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(server_file)
    server = Server(("127.0.0.1", 0), AnswerWithTheClientsPort)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    server.eight_calls = threading.Barrier(8)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()

    def run(script, trusting=True):
        env = dict(BARE_ENVIRONMENT)
        if trusting:
            env["SSL_CERT_FILE"] = str(trust_store)
        command = [sys.executable, "-c", PREAMBLE + textwrap.dedent(script), str(server.server_port)]
        result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=90)
        assert result.returncode == 0, result.stderr
        return result.stdout.splitlines()

    yield run
    server.shutdown()
    server.server_close()


def test_the_trust_store_is_loaded_once_at_the_first_call_and_host_names_are_checked(client):
    before, connections, after, other_name = client("""
        print(len(loads))
        answers = set(ThreadPoolExecutor(8).map(get, ["/together"] * 8))
        print(sum(answer.startswith("port ") for answer in answers))
        print(len(loads))
        print(get(host="localhost"))
    """)
    assert (before, connections, after) == ("0", "8", "1")
    assert "Hostname mismatch" in other_name


def test_a_certificate_that_is_not_trusted_is_refused(client):
    (answer,) = client("print(get())", trusting=False)
    assert "certificate verify failed" in answer


def test_a_forked_process_leaves_its_parents_connection_alone(client):
    parent, child, parent_again = client("""
        print(get(), flush=True)
        if os.fork() == 0:
            print(get(), flush=True)
            os._exit(0)
        os.wait()
        print(get())
    """)
    assert child.startswith("port ") and child != parent
    assert parent_again == parent


def test_a_process_forked_while_the_trust_store_loads_can_make_calls(client):
    (answer,) = client("""
        loading, forked = threading.Event(), threading.Event()
        def load_slowly(context):
            loading.set()
            forked.wait(30)
            load_default_certs(context)
        ssl.SSLContext.load_default_certs = load_slowly
        threading.Thread(target=get).start()
        assert loading.wait(30)
        child = os.fork()
        forked.set()
        if child == 0:
            signal.alarm(30)
            print(get(), flush=True)
            os._exit(0)
        os.wait()
    """)
    assert answer.startswith("port ")
