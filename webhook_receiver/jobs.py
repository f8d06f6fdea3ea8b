"""A job: a call that a handler asks for, to be made after its event has committed."""

import inspect
import json
import pkgutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

MAX_DELAY = timedelta(days=3650)
JobFunction = Callable[..., object]


@dataclass(frozen=True)
class Job:
    """One call, as `event.enqueue` lists it in `event.jobs`."""

    function: JobFunction
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    delay: timedelta

    @property
    def name(self) -> str:
        """The dotted name that the function is stored under, and imported by."""
        return f"{getattr(self.function, '__module__', '')}.{getattr(self.function, '__qualname__', '')}"


def checked_job(delay: timedelta, function: JobFunction, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Job:
    """Make a job with a copy of the arguments. Raise now for whatever would keep a worker from making this call."""
    if not isinstance(delay, timedelta):
        raise TypeError("enqueue_in takes a timedelta first, and then the function")
    if delay > MAX_DELAY:
        raise ValueError(f"A job can be delayed by {MAX_DELAY.days} days at most")
    job = Job(function, args, kwargs, delay)
    _check_function(job)
    try:
        check_arguments(function, args, kwargs)
    except TypeError as error:
        raise TypeError(f"{job.name} does not take these arguments: {error}") from None
    copied_args = tuple(_through_json(job, f"argument {place}", value) for place, value in enumerate(args, 1))
    copied_kwargs = {name: _through_json(job, name, value) for name, value in kwargs.items()}
    return Job(function, copied_args, copied_kwargs, max(delay, timedelta(0)))


def import_function(name: str) -> Any:
    """Return the function that has this dotted name, or None if there is none in this release."""
    with suppress(ImportError, AttributeError, ValueError):
        return pkgutil.resolve_name(name)
    return None


def check_arguments(function: JobFunction, args: Any, kwargs: dict[str, Any]) -> None:
    """Raise TypeError if the function does not take these arguments."""
    with suppress(ValueError):  # Some built-in functions do not say what they take.
        inspect.signature(function).bind(*args, **kwargs)


def _check_function(job: Job) -> None:
    function = job.function
    if not callable(function) or job.name.startswith("__main__.") or import_function(job.name) != function:
        raise TypeError(
            "A job must be a function that a worker can import by its name: one at the top of a module, and not a "
            "lambda, an inner function or an object's method. To start a task, call its .delay() from such a function."
        )
    is_lazy = inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
    if is_lazy or inspect.iscoroutinefunction(function):
        raise TypeError(f"{job.name} must be a plain function: calling it would not run it")


def _through_json(job: Job, label: str, value: object) -> Any:
    """Return the value as the job will get it. The error names its type, and never the value."""
    with suppress(TypeError, ValueError, RecursionError):
        copy = json.loads(json.dumps(value, allow_nan=False))
        if _is_identical(copy, value):
            return copy
    raise TypeError(
        f"JSON would change {label} of {job.name}, which is of type {type(value).__name__}. Give a job only text, "
        "finite numbers, True, False, None, lists, and dicts with text keys. For a row, give its id."
    )


def _is_identical(copy: Any, value: Any) -> bool:
    """Compare types as well as values, since an enum or a str subclass equals the plain value that JSON gives back."""
    if type(copy) is not type(value):
        return False
    if isinstance(value, list):
        return all(map(_is_identical, copy, value))
    if isinstance(value, dict):
        same_keys = _is_identical(list(copy), list(value)) and len(copy) == len(value)
        return same_keys and _is_identical(list(copy.values()), list(value.values()))
    return copy == value
