"""`receiver up`: everything on one machine, for development and the demo."""

import fcntl
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import click
import flask_migrate
from flask import Flask
from flask.cli import ScriptInfo, pass_script_info

from webhook_receiver.cli import user_code
from webhook_receiver.cli.common import say, with_app
from webhook_receiver.context import current, settings
from webhook_receiver.dashboard import auth
from webhook_receiver.lib import http, local, stop
from webhook_receiver.lib.env import OWN_PREFIX, Env, load_dotenv, with_prefixed
from webhook_receiver.provider import provider_of, providers
from webhook_receiver.sources import loader
from webhook_receiver.standalone.services import services
from webhook_receiver.standalone.supervisor import Supervisor

TRY_NEXT = """
Try next, in another terminal:
  {receiver} send {provider} --tamper
  {receiver} refusals list
  {receiver} events list
  {receiver} events show 1"""


@click.command()
@click.option("--port", type=click.IntRange(1, 65535), help=f"[default: PORT, or {local.DEFAULT_PORT}]")
@click.option("--reload", is_flag=True, help="When code changes, apply new migrations and restart web and worker.")
@pass_script_info
def up(info: ScriptInfo, port: int | None, reload: bool) -> None:
    """Migrate, then run gunicorn and a worker on loopback until Ctrl-C.

    Uses SQLite and a Redis server of its own, unless DATABASE_URL and REDIS_URL are set.
    The demo alone listens on every address, and only where DYNO and PORT are set.
    """
    load_dotenv()
    port = port or int(Env(os.environ).number("PORT", local.DEFAULT_PORT, least=1))
    os.environ["RECEIVER_UP_PORT"] = str(port)  # The app needs it as it is made, for the demo's API URLs.
    with user_code.exit_with_summary():
        app = info.load_app()
    _run(app, port, reload)


@partial(with_app, loads_sources=False)  # The migrations may have yet to make a loader's table.
def _run(app: Flask, port: int, reload: bool) -> None:
    _check_port(port)
    instance = settings().instance_path
    url = local.url(settings().environ, instance)
    log = instance / "log" if settings().demo else None  # In the terminal, the log would drown the story.
    stop.on_signals(signal.SIGHUP)
    with _only_up_in(instance, port):
        flask_migrate.upgrade()
        password_file = _supply_secrets(instance / "secrets.env")
        supervisor = Supervisor(services(f"{_host()}:{port}", log), url, reload)
        try:
            supervisor.start()
            if not stop.asked:
                _welcome(url, password_file)
            if settings().demo:
                threading.Thread(target=_play_story, args=(app, url, log), daemon=True).start()
            supervisor.run()
        finally:
            supervisor.stop()


def _check_port(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OverflowError:
        problem = "not a port"
    except OSError as error:
        problem = os.strerror(error.errno or 0).lower()
    else:
        return
    raise click.ClickException(
        f"Cannot listen on port {port}: {problem}. Pick another with --port, or `make run PORT=8001`."
    )


def _host() -> str:
    """Return the address to listen on. It is loopback, except for the demo on a Heroku dyno."""
    if settings().demo and os.environ.get("DYNO") and os.environ.get("PORT"):
        return "0.0.0.0"
    return "127.0.0.1"


@contextmanager
def _only_up_in(instance: Path, port: int) -> Iterator[None]:
    """Keep a second `up` out of the instance folder, and tell other commands the port."""
    local.make_private_folder(instance)
    with (instance / local.UP_FILE).open("a") as file:
        if not _lock(file):
            raise click.ClickException(f"`receiver up` is already running with the data in {instance}.")
        file.truncate(0)
        print(f"PORT={port}", file=file, flush=True)
        yield


def _lock(file: IO[str]) -> bool:
    """Try to lock the file a few times, since another command locks it for a moment to see whether `up` runs."""
    for _ in range(5):
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            time.sleep(0.05)
        else:
            return True
    return False


def _supply_secrets(file: Path) -> Path | None:
    """Give the dashboard a password and a key, where the user has not. Return the file if the password is in it."""
    env = Env(with_prefixed(os.environ))
    unset = [name for name in ("ADMIN_PASSWORD", "SECRET_KEY") if not env.text(name)]
    for name, value in local.kept_secrets(file, unset).items():
        os.environ[name] = value
        os.environ[OWN_PREFIX + name] = value  # An empty one would win over the bare name.
    return file if "ADMIN_PASSWORD" in unset else None


def _welcome(url: str, password_file: Path | None) -> None:
    say(f"Webhook Receiver is running at {url}. Ctrl-C stops it.\n")
    for source in settings().sources.values():
        say(f"  {source!s:<20} {url}{provider_of(source).path(source)}")
    if loader.registered:
        say(f"  Sources also come from your loader. `{settings().command} check` lists them.")
    elif not settings().sources:
        say("  No source is set up. Copy .env.example to .env and set a secret, or try `receiver --demo up`.")
    if current().dashboard:
        say(f"\nDashboard (this link signs you in, for 15 minutes):\n  {_sign_in_link(url)}")
        if password_file:
            say(f"After that, the password is in {password_file}.")
        say()


def _sign_in_link(url: str) -> str:
    env = Env(with_prefixed(os.environ))  # This process's settings were read before `_supply_secrets`.
    token = auth.sign_in_token(env.text("SECRET_KEY"), env.text("ADMIN_PASSWORD"))
    return f"{url}{current().dashboard}/login?token={token}"


def _play_story(app: Flask, url: str, log: Path) -> None:
    from webhook_receiver.demo import story  # It is imported here, so that production never loads the stand-ins.

    with app.app_context():
        try:
            for line in story.play():
                say(line)
        except http.NoReply:
            if stop.asked:
                return
            raise
        say(TRY_NEXT.format(receiver=f"{_command_as_typed(app)} --demo", provider=next(iter(providers()))))
        if current().dashboard:
            say(f"or see how each provider works, and send your own events, in the dashboard:\n  {_sign_in_link(url)}")
        say(f"Logs are in {log}.")


def _command_as_typed(app: Flask) -> str:
    """Return what to type for this program in another terminal, in the same folder."""
    if not sys.argv[0].endswith("receiver"):
        return f"python -m {app.import_name}"
    path = os.path.relpath(sys.argv[0])
    if path.startswith(".."):  # It is installed elsewhere, so it was probably found on the PATH.
        return "receiver"
    return path
