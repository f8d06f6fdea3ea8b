"""What `receiver up` keeps in the instance folder, where other commands find it."""

import fcntl
import os
import secrets
from collections.abc import Mapping
from pathlib import Path

from webhook_receiver.lib.env import Env, SettingError, read_file

DEFAULT_PORT = 8000
UP_FILE = "up.env"  # It holds the port of `receiver up`, which keeps it locked for as long as it runs.


def url(environ: Mapping[str, str], instance: Path) -> str:
    """Return the address of the receiver on this machine: that of `receiver up` while it runs, or else PORT's."""
    port = environ.get("RECEIVER_UP_PORT") or _port_of_up(instance) or Env(environ).text("PORT", str(DEFAULT_PORT))
    return f"http://127.0.0.1:{port}{path_prefix(environ)}"


def path_prefix(environ: Mapping[str, str]) -> str:
    """Return the path that the app is served under, going by gunicorn's setting or by Flask's."""
    return (environ.get("SCRIPT_NAME") or environ.get("APPLICATION_ROOT", "")).rstrip("/")


def kept_secrets(file: Path, names: list[str]) -> dict[str, str]:
    """Return a random value for each name. They are made once, and kept in a file that only its owner can read."""
    make_private_folder(file.parent)
    kept = read_file(file)
    missing = [name for name in names if not kept.get(name)]
    if missing:
        with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "a") as out:
            out.write("".join(f"\n{name}={secrets.token_hex(18)}" for name in missing) + "\n")
        kept = read_file(file)
    return {name: kept[name] for name in names}


def make_private_folder(path: Path) -> None:
    """Make a folder that only its owner can enter, unless it is there already."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise SettingError("INSTANCE_PATH", f"is not a usable folder ({error.strerror})") from None


def _port_of_up(instance: Path) -> str | None:
    """Return the port of the `receiver up` that is running on this folder, if one is."""
    try:
        with (instance / UP_FILE).open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return read_file(instance / UP_FILE).get("PORT")
    except OSError:  # It has never run here.
        return None
    return None
