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
EPOCH = "2026-01-05T09:30:00Z"  # when every sample resource was made


@dataclass
class State:
    token: str
    events: defaultdict[str, dict[str, Json]] = field(default_factory=lambda: defaultdict(dict))
    subscriptions: defaultdict[str, list[Json]] = field(default_factory=lambda: defaultdict(list))
    secrets: dict[str, str] = field(default_factory=dict)  # what a provider that chooses the secret will choose
    faults: dict[str, Json] = field(default_factory=dict)
    received: list[Json] = field(default_factory=list)  # data that was sent to a provider


def state() -> State:
    found: State = current_app.extensions["sandbox"]
    return found


def is_token(offered: str | None) -> bool:
    return hmac.compare_digest(encode(offered or ""), state().token.encode())


def has_bearer() -> bool:
    given = request.authorization
    return given is not None and given.type == "bearer" and is_token(given.token)


def trouble(authorised: bool, denied: int = 401) -> int | None:
    """The error status that this call should get, if any. An id that starts with "missing" does not exist."""
    if not authorised:
        return denied
    fault = state().faults.get(request.path.split("/")[1])
    if fault and fault["times"] > 0 and random.random() < fault.get("chance", 1):
        fault["times"] -= 1
        return int(fault["status"])
    return 404 if str((request.view_args or {}).get("id", "")).startswith("missing") else None


def happened(provider: str, matches: Callable[[Any], bool]) -> list[Any]:
    """The bodies of the events that were sent, so that a resource can agree with them."""
    return [entry["body"] for entry in list(state().events[provider].values()) if matches(entry["body"])]


def unsubscribe(provider: str, id: object) -> bool:
    hooks = state().subscriptions[provider]
    before, hooks[:] = len(hooks), [hook for hook in hooks if hook["id"] != id]
    return len(hooks) < before


def pick(id: object, *choices: T) -> T:
    """The same choice for the same id, so that resources need not be stored."""
    return random.Random(f"{id}{choices}").choice(choices)


def person(id: object) -> tuple[str, str, str]:
    first = pick(id, "Ada", "Bruno", "Chioma", "Dev", "Elin", "Farid", "Greta", "Hugo", "Inès", "Jun")
    last = pick(id, "Example", "Sample", "Specimen", "Testwell")
    return first, last, f"{first[0]}.{last}@example.org".lower()


@bp.before_request
def _guard() -> None:
    if not has_bearer():
        abort(401)


@bp.put("/<provider>/events/<id>")
def note_event(provider: str, id: str) -> ResponseReturnValue:
    """{"body": ..., "headers": ..., "status": the receiver's answer, or null before there is one}"""
    log = state().events[provider]
    log[id] = request.get_json()
    if len(log) > RECENT_EVENTS:
        log.pop(next(iter(log)), None)
    return {}


@bp.put("/<provider>/fault")
def set_fault(provider: str) -> ResponseReturnValue:
    """{"status": 500, "times": 1}, and optionally the "chance" that each call is hit"""
    state().faults[provider] = request.get_json()
    return {}
