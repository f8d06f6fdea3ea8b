"""`receiver up`: everything on one machine, for development and the demo."""

import fcntl
import os
import signal
import socket
import sys
import threading
import time
from pathlib import Path
from typing import IO

import click
import flask_migrate
from flask import Flask
from flask.cli import ScriptInfo, pass_script_info

from webhook_receiver.cli.common import say, with_app
from webhook_receiver.context import current, settings
from webhook_receiver.dashboard import auth
from webhook_receiver.lib import http, local, stop, strict_json
from webhook_receiver.lib.env import Env, load_dotenv
from webhook_receiver.provider import provider_of, providers
from webhook_receiver.standalone import watching
from webhook_receiver.standalone.services import Service, services

TRY_NEXT = """
Try next, in another terminal:
  {receiver} send {provider} --tamper
  {receiver} refusals list
  {receiver} events list
  {receiver} events show 1"""


@click.command()
@click.option("--port", type=click.IntRange(1, 65535), help=f"[default: PORT, or {local.DEFAULT_PORT}]")
@click.option("--reload", is_flag=True, help="Restart web and worker when code changes.")
@pass_script_info
def up(info: ScriptInfo, port: int | None, reload: bool) -> None:
    """Migrate, then run gunicorn and a worker on loopback until Ctrl-C.

    Uses SQLite and a Redis server of its own, unless DATABASE_URL and REDIS_URL are set.
    The demo alone listens on every address, and only where DYNO and PORT are set.
    """
    load_dotenv()
    port = port or int(Env(os.environ).number("PORT", local.DEFAULT_PORT, least=1))
    os.environ["RECEIVER_UP_PORT"] = str(port)  # before the app is made: the demo's API URLs hold it
    with watching.briefly():
        app = info.load_app()
    _run(app, port, reload)


@with_app
def _run(app: Flask, port: int, reload: bool) -> None:
    _check_port(port)
    instance, url = settings().instance_path, local.url(settings().environ, settings().instance_path)
    demo = settings().demo
    stop.on_signals(signal.SIGHUP)
    with _claim_instance(instance, port):
        flask_migrate.upgrade()
        unset = [name for name in ("ADMIN_PASSWORD", "SECRET_KEY") if not Env(os.environ).text(name)]
        os.environ.update(local.kept_secrets(instance / "secrets.env", unset))
        host = "0.0.0.0" if demo and os.environ.get("DYNO") and os.environ.get("PORT") else "127.0.0.1"
        running = services(f"{host}:{port}", demo, instance / "log" if demo else None)  # logs would drown the story
        code, dotenv = watching.snapshot() if reload else None, watching.dotenv()
        try:
            for service in running:
                service.start()
            while not stop.asked and not _ready(url):
                _watch(running, restart=False)
            if not stop.asked:
                _welcome(url, password_file=instance / "secrets.env" if "ADMIN_PASSWORD" in unset else None)
            if demo:
                threading.Thread(target=_play_story, args=(app, url), daemon=True).start()
            while not stop.asked:
                if code and code != (code := watching.snapshot()):
                    _reload(running)
                if dotenv != (dotenv := watching.dotenv()):
                    say(".env has changed. For that to take effect, stop this and start it again.", err=True)
                _watch(running, restart=True, reloading=reload)
        finally:
            stop.ask()
            for service in reversed(running):
                service.stop()


def _check_port(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError) as error:
        problem = os.strerror(error.errno).lower() if isinstance(error, OSError) and error.errno else "not a port"
        raise click.ClickException(
            f"Cannot listen on port {port}: {problem}. Pick another with --port, or `make run PORT=8001`."
        ) from None


def _claim_instance(instance: Path, port: int) -> IO[str]:
    local.make_private_folder(instance)
    file = (instance / "up.env").open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        raise click.ClickException(f"`receiver up` is already running with the data in {instance}.") from None
    file.truncate(0)
    print(f"PORT={port}", file=file, flush=True)
    return file


def _ready(url: str) -> bool:
    try:
        health = strict_json.loads(http.request("GET", f"{url}/healthz", {}).body)
    except (http.NoReply, strict_json.Unreadable):
        return False
    return bool(health["workers"]) or (health["redis"] == "down" and not settings().redis_socket)


def _watch(running: list[Service], restart: bool, reloading: bool = False) -> None:
    time.sleep(0.3)
    for service in (service for service in running if service.has_ended() and not stop.asked):
        if reloading and service.runs_our_code:  # a slip in the code, most likely
            say(f"{service.name} has stopped, and will start when the code changes. {service.last_words()}", err=True)
            service.process = None
        elif not restart or service.starts > 20:
            raise click.ClickException(f"{service.name} has stopped. {service.last_words()}".strip())
        else:
            say(f"{service.name} has stopped; starting it again.", err=True)
            service.start()


def _reload(running: list[Service]) -> None:
    if not watching.loads():
        say("The code has changed, but does not load. Web and worker go on as they were until it does.", err=True)
        return
    say("The code has changed; restarting web and worker.", err=True)
    ours = [service for service in running if service.runs_our_code]
    for action in (Service.stop, Service.start):
        for service in ours:
            action(service)


def _welcome(url: str, password_file: Path | None) -> None:
    say(f"Webhook Receiver is running at {url}. Ctrl-C stops it.\n")
    for source in settings().sources.values():
        say(f"  {source!s:<20} {url}{provider_of(source).path(source)}")
    if not settings().sources:
        say("  No source is set up. Copy .env.example to .env and set a secret, or try `receiver --demo up`.")
    if link := _link(url):
        say(f"\nDashboard (this link signs you in, for 15 minutes):\n  {link}")
        say(f"After that, the password is in {password_file}.\n" if password_file else "")


def _link(url: str) -> str | None:
    if not (prefix := current().dashboard):
        return None
    env = Env(os.environ)
    return f"{url}{prefix}/login?token={auth.sign_in_token(env.text('SECRET_KEY'), env.text('ADMIN_PASSWORD'))}"


def _play_story(app: Flask, url: str) -> None:
    from webhook_receiver.demo import story  # production never imports the sandbox

    with app.app_context():
        try:
            for line in story.play():
                say(line)
        except http.NoReply:
            if stop.asked:
                return
            raise
        command = os.path.relpath(sys.argv[0]) if sys.argv[0].endswith("receiver") else f"python -m {app.import_name}"
        receiver = f"{'receiver' if command.startswith('..') else command} --demo"
        say(TRY_NEXT.format(receiver=receiver, provider=next(iter(providers()))))
        if link := _link(url):
            say(f"or see how each provider works, and send your own events, in the dashboard:\n  {link}")
        say(f"Logs are in {settings().instance_path / 'log'}.")
