"""Reading settings from the environment and from .env files."""

import io
import math
import os
from collections.abc import Mapping
from pathlib import Path

from dotenv.parser import parse_stream

from webhook_receiver.lib.text import decode


class SettingError(SystemExit):
    """Ends the process with one line, under gunicorn as on the command line. Never quotes a value."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(f"Error: {name} {problem}.")


class Env:
    """Typed values under a prefix. It notes what was asked for, so that strays can be reported."""

    def __init__(self, values: Mapping[str, str], prefix: str = "") -> None:
        self.values, self.prefix = values, prefix
        self.asked: set[str] = set()

    def error(self, name: str, problem: str) -> SettingError:
        return SettingError(self.prefix + name, problem)

    def has(self, name: str) -> bool:
        return self.prefix + name in self.values

    def text(self, name: str, default: str = "") -> str:
        self.asked.add(self.prefix + name)
        value = self.values.get(self.prefix + name, "").strip()
        if len(value) > 1 and value[0] in "'\"\u2018\u201c" and value[-1] in "'\"\u2019\u201d":
            raise self.error(name, "has quotation marks around it; remove them")
        if not value.isprintable():
            raise self.error(name, "holds a line break or an invisible character")
        return value or default

    def number(self, name: str, default: float, least: float = 0) -> float:
        return self._number(name, self.text(name, str(default)), least)

    def numbers(self, name: str, default: str) -> tuple[float, ...]:
        return tuple(self._number(name, part, 0) for part in self.text(name, default).split(","))

    def flag(self, name: str, default: bool = False) -> bool:
        value = self.text(name, str(default)).lower()
        if value not in ("1", "true", "yes", "on", "0", "false", "no", "off"):
            raise self.error(name, "must be 1 or 0")
        return value in ("1", "true", "yes", "on")

    def _number(self, name: str, text: str, least: float) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not least <= number <= 1e9:
            raise self.error(name, f"takes only numbers from {least:g} to 1000000000")
        return number


def read_file(path: Path) -> dict[str, str]:
    """A .env file as any editor saves it. Values are literal: a `$` in a secret stays."""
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
