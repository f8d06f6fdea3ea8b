"""What the stand-ins remember, and the routes through which a demo or a test tells them what to do."""

import hmac
import random
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from flask import Blueprint, abort, current_app, request
from flask.typing import ResponseReturnValue

from webhook_receiver.lib.text import encode
from webhook_receiver.values import Json

bp = Blueprint("control", __name__)
T = TypeVar("T")
RECENT_EVENTS = 5000
EPOCH = "2026-01-05T09:30:00Z"
"""When every sample resource was made."""


@dataclass
class State:
    """What the stand-ins of one app remember. The first key of each mapping is a provider's name."""

    token: str  # the one credential that they accept
    events: defaultdict[str, dict[str, Json]] = field(default_factory=lambda: defaultdict(dict))
    subscriptions: defaultdict[str, list[Json]] = field(default_factory=lambda: defaultdict(list))
    secrets: dict[str, str] = field(default_factory=dict)  # the secret to hand out, where the provider chooses it
    faults: dict[str, Json] = field(default_factory=dict)
    received: list[Json] = field(default_factory=list)  # data that was sent to a provider


def state() -> State:
    """Return what the stand-ins remember."""
    found: State = current_app.extensions["sandbox"]
    return found


def is_token(offered: str | None) -> bool:
    """Return whether this is the credential that the stand-ins accept."""
    return hmac.compare_digest(encode(offered or ""), state().token.encode())


def has_bearer() -> bool:
    """Return whether the request has the stand-ins' credential as its bearer token."""
    given = request.authorization
    return given is not None and given.type == "bearer" and is_token(given.token)


def trouble(authorised: bool, denied: int = 401) -> int | None:
    """Return the error status that this call should get, if any.

    That is `denied` without authorisation, the status of a fault that was set, or 404 for an id that starts with
    "missing".
    """
    if not authorised:
        return denied
    provider = request.path.split("/")[1]
    fault = state().faults.get(provider)
    if fault and fault["times"] > 0 and random.random() < fault.get("chance", 1):
        fault["times"] -= 1
        return int(fault["status"])
    route = request.view_args or {}
    if str(route.get("id", "")).startswith("missing"):
        return 404
    return None


def happened(provider: str, matches: Callable[[Any], bool]) -> list[Any]:
    """Return the bodies of the matching events that were sent, so that a resource can agree with them."""
    return [entry["body"] for entry in list(state().events[provider].values()) if matches(entry["body"])]


def unsubscribe(provider: str, id: object) -> bool:
    """Remove the subscription with this id, and return whether there was one."""
    hooks = state().subscriptions[provider]
    before = len(hooks)
    hooks[:] = [hook for hook in hooks if hook["id"] != id]
    return len(hooks) < before


def pick(id: object, *choices: T) -> T:
    """Pick one of the choices, always the same for the same id, so that resources need not be stored."""
    return random.Random(f"{id}{choices}").choice(choices)


def person(id: object) -> tuple[str, str, str]:
    """Make up a first name, a last name and an email address, always the same for the same id."""
    first = pick(id, "Ada", "Bruno", "Chioma", "Dev", "Elin", "Farid", "Greta", "Hugo", "Inès", "Jun")
    last = pick(id, "Example", "Sample", "Specimen", "Testwell")
    return first, last, f"{first[0]}.{last}@example.org".lower()


@bp.before_request
def _guard() -> None:
    if not has_bearer():
        abort(401)


@bp.put("/<provider>/events/<id>")
def note_event(provider: str, id: str) -> ResponseReturnValue:
    """Remember an event. The JSON has its "body", its "headers", and the receiver's "status" or null."""
    log = state().events[provider]
    log[id] = request.get_json()
    if len(log) > RECENT_EVENTS:
        log.pop(next(iter(log)), None)
    return {}


@bp.put("/<provider>/fault")
def set_fault(provider: str) -> ResponseReturnValue:
    """Make an API fail. The JSON has the "status", how many "times", and optionally each call's "chance"."""
    state().faults[provider] = request.get_json()
    return {}
