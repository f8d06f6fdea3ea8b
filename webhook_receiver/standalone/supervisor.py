"""Keeping the processes of `receiver up` running, and on the newest code."""

import time

import click

from webhook_receiver.cli.common import say
from webhook_receiver.context import settings
from webhook_receiver.lib import http, stop, strict_json
from webhook_receiver.standalone import watching
from webhook_receiver.standalone.services import Service

POLL_SECONDS = 0.3
MOST_STARTS = 20  # of a process that keeps stopping


class Supervisor:
    """Starts the processes, restarts any that stops, and with `reload` restarts web and worker on new code."""

    def __init__(self, services: list[Service], url: str, reload: bool) -> None:
        self._services = services
        self._url = url
        self._reload = reload
        self._code = watching.snapshot() if reload else {}
        self._dotenv = watching.dotenv()
        self._restarting = False

    def start(self) -> None:
        """Start the processes, and wait until events can be handled. If one stops first, end the command."""
        for service in self._services:
            service.start()
        while not stop.asked and not self._is_ready():
            time.sleep(POLL_SECONDS)
            for service in self._ended():
                raise _has_stopped(service)

    def run(self) -> None:
        """Watch the processes, the code and .env, until this process is asked to stop."""
        while not stop.asked:
            if self._reload:
                self._reload_if_code_changed()
            self._warn_if_dotenv_changed()
            time.sleep(POLL_SECONDS)
            for service in self._ended():
                self._recover(service)

    def stop(self) -> None:
        """Stop the processes, the last to start first."""
        stop.ask()
        for service in reversed(self._services):
            service.stop()

    def _ended(self) -> list[Service]:
        return [service for service in self._services if service.has_ended() and not stop.asked]

    def _recover(self, service: Service) -> None:
        if self._reload and service.runs_our_code:  # The likely cause is a slip in the code.
            say(f"{service.name} has stopped, and will start when the code changes. {service.last_words()}", err=True)
            service.process = None
        elif service.starts > MOST_STARTS:
            raise _has_stopped(service)
        else:
            say(f"{service.name} has stopped; starting it again.", err=True)
            service.start()

    def _reload_if_code_changed(self) -> None:
        code = watching.snapshot()
        if code != self._code:
            self._code = code
            self._restart_our_code()
        elif self._restarting and self._is_ready():
            self._restarting = False
            say("Ready again.", err=True)

    def _restart_our_code(self) -> None:
        if not watching.prepare_new_code():
            say("The code has changed, but does not load or migrate. Web and worker go on as they were.", err=True)
            return
        say("The code has changed; restarting web and worker.", err=True)
        ours = [service for service in self._services if service.runs_our_code]
        for service in ours:
            service.stop()
        for service in ours:
            service.start()
        self._restarting = True

    def _warn_if_dotenv_changed(self) -> None:
        dotenv = watching.dotenv()
        if dotenv != self._dotenv:
            self._dotenv = dotenv
            say(".env has changed. For that to take effect, stop this and start it again.", err=True)

    def _is_ready(self) -> bool:
        """Return whether web answers and a worker is listening. It does not wait for a Redis of the user's own."""
        try:
            health = strict_json.loads(http.request("GET", f"{self._url}/healthz", {}).body)
        except (http.NoReply, strict_json.Unreadable):
            return False
        users_redis_is_down = health["redis"] == "down" and not settings().redis_socket
        return bool(health["workers"]) or users_redis_is_down


def _has_stopped(service: Service) -> click.ClickException:
    return click.ClickException(f"{service.name} has stopped. {service.last_words()}".strip())
