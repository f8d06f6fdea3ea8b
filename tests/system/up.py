"""`receiver up`, as a user runs it: in an empty folder, with almost nothing set."""

import os
import re
import signal
import subprocess

from tests.support.servers import Server, free_port, is_running, wait_for
from tests.support.stack import BARE_ENVIRONMENT


class Up(Server):
    def __init__(self, folder, *options, receiver="receiver", **env):
        self.folder, self.port, self.receiver = folder, free_port(), [receiver, *options]
        self.url, self.env = f"http://127.0.0.1:{self.port}", {**BARE_ENVIRONMENT, **env}
        self.last_line = "Logs are in" if "--demo" in options else "Dashboard"
        super().__init__([*self.receiver, "up", "--port", self.port], folder / "output", cwd=folder, env=self.env)

    def start(self):
        self.log.write_text("")
        return super().start()

    def ready(self):
        assert self.process.poll() is None, self.output
        return self.last_line in self.output

    @property
    def output(self):
        return self.log.read_text()

    @property
    def link(self):
        return re.search(r"http\S+token=\S+", self.output)[0]

    def run(self, *words):
        """In a second terminal."""
        command = [*self.receiver, *map(str, words)]
        return subprocess.run(command, cwd=self.folder, env=self.env, capture_output=True, text=True, timeout=60)

    def stop(self, ctrl_c=True):
        family = self.family()
        os.killpg(self.process.pid, signal.SIGINT) if ctrl_c else self.process.terminate()
        assert self.process.wait(40) == 0
        wait_for(lambda: not any(map(is_running, family)), 10)
