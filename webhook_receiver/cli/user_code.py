"""Telling the user's code from Python's, the libraries' and the receiver's."""

import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

_INSTALLED = (sys.prefix, sys.base_prefix, sysconfig.get_path("purelib"))
_RECEIVER = Path(__file__).parents[1]


def is_installed(path: str) -> bool:
    """Return whether a file or folder is part of Python, or of a library in its environment."""
    return path.startswith(_INSTALLED)


def summary(error: BaseException) -> str:
    """Return an error as Python would print it, with only the last of the user's own lines above it."""
    lines = traceback.format_exception_only(error)
    if not isinstance(error, SyntaxError):  # A SyntaxError shows its own line.
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)]
        lines = traceback.format_list(frames[-1:]) + lines
    return "".join(lines).rstrip()


@contextmanager
def exit_with_summary() -> Iterator[None]:
    """End the process on an error in the block, with its summary in place of a traceback."""
    try:
        yield
    except SystemExit:  # A SettingError is one line already.
        raise
    except click.ClickException as error:
        raise SystemExit(f"Error: {error.message}") from None
    except Exception as error:
        raise SystemExit(summary(error)) from None


def _is_users(file: str) -> bool:
    is_frozen = file.startswith("<")  # as in "<frozen importlib._bootstrap>"
    return not (is_frozen or is_installed(file) or Path(file).is_relative_to(_RECEIVER))
