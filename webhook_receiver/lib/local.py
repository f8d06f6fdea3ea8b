"""What `receiver up` keeps in the instance folder, where other commands find it."""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path

from webhook_receiver.lib.env import Env, SettingError, read_file

DEFAULT_PORT = 8000


def url(environ: Mapping[str, str], instance: Path) -> str:
    """Where the receiver on this machine listens."""
    last_started = read_file(instance / "up.env").get("PORT")
    port = environ.get("RECEIVER_UP_PORT") or last_started or Env(environ).text("PORT", str(DEFAULT_PORT))
    return f"http://127.0.0.1:{port}{path_prefix(environ)}"


def path_prefix(environ: Mapping[str, str]) -> str:
    """That the app is served under, going by gunicorn's setting or by Flask's."""
    return (environ.get("SCRIPT_NAME") or environ.get("APPLICATION_ROOT", "")).rstrip("/")


def kept_secrets(file: Path, names: list[str]) -> dict[str, str]:
    """Random values, made once and kept in a file that only its owner can read."""
    make_private_folder(file.parent)
    kept = read_file(file)
    if missing := [name for name in names if not kept.get(name)]:
        with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "a") as out:
            out.write("".join(f"\n{name}={secrets.token_hex(18)}" for name in missing) + "\n")
        kept = read_file(file)
    return {name: kept[name] for name in names}


def make_private_folder(path: Path) -> None:
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise SettingError("INSTANCE_PATH", f"is not a usable folder ({error.strerror})") from None
