"""Decides which app a handler belongs to, so that an app factory can run many times without handlers piling up.

    on("acme")(first)               # No function holds an app, so this is for every app.

    def create_app():
        app = Flask(__name__)
        on("acme")(second)          # For this app, once Receiver(...) has run: see `set_up`.
        Receiver(app, db, ...)
        on("acme")(third)           # For this app, since a variable holds it: see `add`.
        import my_handlers          # For every app, since a module runs only once.
        return app

`on` is not told the app, so `_frames` and `_apps_in` read it from the stack. They rely on `inspect.currentframe`,
and on a frame's `f_locals`. tests/extension/test_factories.py guards them.
"""

import inspect
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

from flask import Flask, current_app, has_app_context

KEY = "webhook_receiver.handlers"  # The key in `app.extensions` of the list of the app's own registrations.


class _Provisional(NamedTuple):
    """A registration that may yet turn out to be for the next app, since a factory may set up its Receiver last."""

    registration: object
    kept_in: list[list[Any]]  # The lists that have it for now.
    frames: list[FrameType]  # The functions that led to it and held no app with a Receiver, innermost first.


_provisional: list[_Provisional] = []  # Those that were made since the last Receiver was set up.
_of_first_app: dict[str, list[Any]] = {}  # The own registrations of the first app of each import name.


def add(registration: object, of_every_app: list[Any]) -> None:
    """Give a registration to the app that the nearest calling function holds. If none holds one, it is every app's."""
    kept_in = [of_every_app]
    frames_with_no_receiver = []
    for frame in _frames():
        apps = [app for app in _apps_in(frame) if KEY in app.extensions]
        if apps:
            kept_in = [app.extensions[KEY] for app in apps]
            break
        frames_with_no_receiver.append(frame)
    for registrations in kept_in:
        registrations.append(registration)
    _provisional.append(_Provisional(registration, kept_in, frames_with_no_receiver))


def set_up(app: Flask) -> None:
    """Give an app a list of its own, and move into it what its factory has registered so far.

    Those registrations came before the app had a list. One is this app's if any of its saved frames now has the app
    in a variable.
    """
    own = app.extensions.setdefault(KEY, [])
    _of_first_app.setdefault(app.import_name, own)
    for provisional in _provisional:
        for frame in provisional.frames:
            apps = _apps_in(frame)  # One function may make several apps.
            if app in apps:
                _move(provisional, apps)
                break
    _provisional.clear()


def of_current_app(identity: Callable[[Any], object]) -> list[Any]:
    """Return the registrations that the current app has besides those of every app.

    A factory may register some only the first time that it runs. So a later app inherits those of the first app of
    its name, except any that it has registered again, which `identity` tells.
    """
    if not has_app_context():
        return []
    own: list[Any] = current_app.extensions.get(KEY, [])
    of_first_app = _of_first_app.get(current_app.import_name, own)
    if of_first_app is own:
        return own
    registered_again = {identity(each) for each in own}
    inherited = [each for each in of_first_app if identity(each) not in registered_again]
    return own + inherited


def _move(provisional: _Provisional, apps: set[Flask]) -> None:
    for registrations in provisional.kept_in:
        registrations.remove(provisional.registration)
    for app in apps:
        app.extensions.setdefault(KEY, []).append(provisional.registration)


def _frames() -> Iterator[FrameType]:
    """Yield the frames of the functions that are running, innermost first, as far as the top level of a module."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "<module>":
        if frame.f_globals is not globals():  # This module's own frames are left out.
            yield frame
        frame = frame.f_back


def _apps_in(frame: FrameType) -> set[Flask]:
    """Return the apps that a function's variables hold."""
    # `isinstance` would make a proxy such as `current_user` load what it stands for.
    return {value for value in frame.f_locals.values() if issubclass(type(value), Flask)}
