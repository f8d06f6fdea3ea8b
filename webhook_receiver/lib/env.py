"""Reading settings from the environment and from .env files."""

import io
import math
import os
from collections.abc import Mapping
from pathlib import Path

from dotenv.parser import parse_stream

from webhook_receiver.lib.text import decode

# The receiver's own settings. Each can also be given as RECEIVER_<NAME>, where the bare name means something else.
OWN_SETTINGS = (
    "ADMIN_PASSWORD",
    "DATABASE_URL",
    "HANDLERS",
    "HANDLER_TIMEOUT",
    "INSTANCE_PATH",
    "LEASE_SECONDS",
    "REDIS_TLS_VERIFY",
    "REDIS_URL",
    "RETENTION_DAYS",
    "RETRY_SCHEDULE",
    "SECRET_KEY",
    "SWEEP_SECONDS",
)
OWN_PREFIX = "RECEIVER_"

_OPENING_QUOTES = "'\"\u2018\u201c"
_CLOSING_QUOTES = "'\"\u2019\u201d"
_YES = ("1", "true", "yes", "on")
_NO = ("0", "false", "no", "off")


class SettingError(SystemExit, Exception):
    """A setting is wrong. The message names it, and never quotes its value.

    `except Exception` catches it. It is a SystemExit too, so that if nothing does, it ends the process with that
    one line, under gunicorn as on the command line.
    """

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(f"Error: {name} {problem}.")


class Env:
    """Reads typed settings under a prefix. `asked` collects their names, so that stray settings can be reported."""

    def __init__(self, values: Mapping[str, str], prefix: str = "") -> None:
        self.values = values
        self.prefix = prefix
        self.asked: set[str] = set()

    def error(self, name: str, problem: str) -> SettingError:
        """Return an error about a setting, to raise. `problem` continues a sentence that begins with the name."""
        return SettingError(self.prefix + name, problem)

    def has(self, name: str) -> bool:
        """Return whether a setting is there, even if it is empty."""
        return self.prefix + name in self.values

    def text(self, name: str, default: str = "") -> str:
        """Return a setting without surrounding spaces, or the default if it is missing or empty."""
        self.asked.add(self.prefix + name)
        value = self.values.get(self.prefix + name, "").strip()
        if len(value) > 1 and value[0] in _OPENING_QUOTES and value[-1] in _CLOSING_QUOTES:
            raise self.error(name, "has quotation marks around it; remove them")
        if not value.isprintable():
            raise self.error(name, "holds a line break or an invisible character")
        return value or default

    def number(self, name: str, default: float, least: float = 0) -> float:
        """Return a setting as a number from `least` to 1,000,000,000."""
        return self._number(name, self.text(name, str(default)), least)

    def numbers(self, name: str, default: str) -> tuple[float, ...]:
        """Return a setting that lists numbers, separated by commas. None of them may be negative."""
        return tuple(self._number(name, part, 0) for part in self.text(name, default).split(","))

    def flag(self, name: str, default: bool = False) -> bool:
        """Return a setting that is 1 or 0. It may also be true, yes or on, and false, no or off."""
        value = self.text(name, str(default)).lower()
        if value not in _YES + _NO:
            raise self.error(name, "must be 1 or 0")
        return value in _YES

    def _number(self, name: str, text: str, least: float) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not least <= number <= 1e9:
            raise self.error(name, f"takes only numbers from {least:g} to 1000000000")
        return number


def with_prefixed(environ: Mapping[str, str]) -> dict[str, str]:
    """Return a copy in which each of OWN_SETTINGS has the value of RECEIVER_<NAME>, if that is there, even empty."""
    values = dict(environ)
    for name in OWN_SETTINGS:
        if OWN_PREFIX + name in environ:
            values[name] = environ[OWN_PREFIX + name]
    return values


def read_file(path: Path) -> dict[str, str]:
    """Read a .env file as any editor saves it, or nothing if it is missing. A `$` in a value stays as it is."""
    try:
        text = decode(path.read_bytes())
    except (FileNotFoundError, IsADirectoryError):
        return {}
    except UnicodeDecodeError:
        raise SettingError(path.name, "is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    values = {}
    for line in parse_stream(io.StringIO(text, newline=None)):
        if line.error or (line.key and line.value is None) or "\0" in line.original.string:
            raise SettingError(path.name, f"cannot be read near line {line.original.line}; write NAME=value")
        if line.key:
            values[line.key] = line.value or ""
    return values


def load_dotenv() -> None:
    """Add ./.env to the environment. What is set already wins."""
    for name, value in read_file(Path(".env")).items():
        os.environ.setdefault(name, value)
