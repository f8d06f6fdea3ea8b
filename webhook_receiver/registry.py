"""Decides which app a handler belongs to, so that an app factory can run many times without handlers piling up.

A handler that is registered while a function holds an app in a variable, as a factory does, belongs to that app.
Any other belongs to every app. So does all that a module registers on import, since that happens only once.

`on` is not told the app, so `_calls` and `_apps_in` read it from the stack. They rely on `inspect.currentframe`,
and on a frame's `f_locals`. tests/extension/test_factories.py guards them.
"""

import inspect
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

from flask import Flask, current_app, has_app_context

KEY = "webhook_receiver.handlers"  # The key in `app.extensions` of the list of the app's own registrations.


class _Recent(NamedTuple):
    """A registration that may yet turn out to be for the next app, since a factory may set up its Receiver last."""

    registration: object
    lists: list[list[Any]]  # Where it is kept for now.
    calls: list[FrameType]  # The calls that led to it, which held no app with a Receiver.


_since_last_set_up: list[_Recent] = []
_of_first_app: dict[str, list[Any]] = {}  # The own registrations of the first app of each import name.


def add(registration: object, of_every_app: list[Any]) -> None:
    """Keep a registration with the app that its nearest caller holds, or else in `of_every_app`."""
    lists = [of_every_app]
    calls = []
    for call in _calls():
        own_lists = [app.extensions[KEY] for app in _apps_in(call) if KEY in app.extensions]
        if own_lists:
            lists = own_lists
            break
        calls.append(call)
    for each in lists:
        each.append(registration)
    _since_last_set_up.append(_Recent(registration, lists, calls))


def set_up(app: Flask) -> None:
    """Give an app its list, and move into it what its factory has registered so far."""
    own = app.extensions.setdefault(KEY, [])
    _of_first_app.setdefault(app.import_name, own)
    for registration, lists, calls in _since_last_set_up:
        owners = next((apps for apps in map(_apps_in, calls) if app in apps), None)
        if not owners:
            continue
        for each in lists:
            each.remove(registration)
        for owner in owners:  # One function may make several apps.
            owner.extensions.setdefault(KEY, []).append(registration)
    _since_last_set_up.clear()


def of_current_app(identity: Callable[[Any], object]) -> list[Any]:
    """Return the registrations that the current app has besides those of every app.

    A factory may register some only once. So an app also has each registration of the first app of its name, unless
    it has one of its own with the same `identity`.
    """
    if not has_app_context():
        return []
    own: list[Any] = current_app.extensions.get(KEY, [])
    of_first_app = _of_first_app.get(current_app.import_name, own)
    if of_first_app is own:
        return own
    made_again = {identity(each) for each in own}
    return own + [each for each in of_first_app if identity(each) not in made_again]


def _calls() -> Iterator[FrameType]:
    """Yield the calls that are under way, innermost first, as far as the top level of a module."""
    call = inspect.currentframe()
    while call and call.f_code.co_name != "<module>":
        if call.f_globals is not globals():
            yield call
        call = call.f_back


def _apps_in(call: FrameType) -> set[Flask]:
    # `isinstance` would make a proxy such as `current_user` load what it stands for.
    return {value for value in call.f_locals.values() if issubclass(type(value), Flask)}
