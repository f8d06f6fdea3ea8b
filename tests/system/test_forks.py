"""A process that the tests fork behaves as a new interpreter does. Much of the suite rests on that."""

import json
import signal

import pytest

from tests.support import forks
from tests.support.servers import Server, wait_for
from tests.support.stack import BARE_ENVIRONMENT, ROOT

REPORT = """
import atexit, json, os, signal, sys, time
from webhook_receiver.store.database import process_name

print(json.dumps({
    "argv": sys.argv,
    "cwd": os.getcwd(),
    "env": dict(os.environ),
    "input": sys.stdin.read(),
    "leads its session": os.getsid(0) == os.getpid(),
    "path": list(dict.fromkeys(sys.path)),
    "signals": [str(signal.getsignal(number)) for number in range(1, 16)],
    "zone": time.strftime("%z"),
    "name": process_name(1),
}))
atexit.register(print, "at exit", file=sys.stderr)
sys.exit(3)
"""


def test_a_fork_sees_and_does_what_a_new_interpreter_would(tmp_path, monkeypatch):
    (tmp_path / "report.py").write_text(REPORT)

    def report():
        env = {**BARE_ENVIRONMENT, "PYTHONPATH": str(ROOT)}
        result = forks.run(["python", "-m", "report", "a word"], input="typed", cwd=tmp_path, env=env)
        assert (result.returncode, result.stderr) == (3, "at exit\n")
        return json.loads(result.stdout)

    first = report()
    second = report()
    monkeypatch.setattr(forks, "enabled", False)
    fresh = report()
    assert len({each.pop("name") for each in (first, second, fresh)}) == 3
    assert first == second == fresh


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_fork_that_a_signal_ends_says_which(tmp_path, request, number):
    (tmp_path / "waits.py").write_text("import time\nopen('ready', 'w')\ntime.sleep(60)")
    server = Server(["python", "-m", "waits"], cwd=tmp_path, env=BARE_ENVIRONMENT).start()
    request.addfinalizer(server.kill)
    wait_for((tmp_path / "ready").exists)
    assert isinstance(server.process, forks.Fork) and server.process.poll() is None
    server.process.send_signal(number)
    assert server.process.wait(30) == -number
