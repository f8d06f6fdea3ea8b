"""Writes docs/reference.md from the docstrings: `python -m tests.support.reference`. A test keeps the two alike."""

import ast
import functools
import inspect
from importlib import import_module
from itertools import pairwise
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/reference.md"
HEAD = """# Reference

```python
from webhook_receiver import Receiver, on
from webhook_receiver.lib.strict_json import dig_text
```

These are the names to use. Each line is the start of a docstring, and `help()` has the rest.
Other names in `webhook_receiver.lib` keep working too. Anything else in the extension may change.
"""
# Each module, what it is for, and its names if they are not its __all__.
MODULES = {
    "webhook_receiver": ("For handlers, providers, and setting the receiver up.", None),
    "webhook_receiver.inbox": ("For a provider's view.", "receive"),
    "webhook_receiver.testing": ("For your tests.", None),
    "webhook_receiver.commands": ("For a provider's `commands.py`.", None),
    "webhook_receiver.sandbox": ("For a provider's `sandbox.py`, which is its stand-in.", None),
    "webhook_receiver.standalone": ("For an app that is nothing but a receiver, as `app/` is.", None),
    "webhook_receiver.dashboard": ("For pages of your own in such an app's dashboard.", None),
    "webhook_receiver.demo": ("For such an app's `--demo`.", None),
    "webhook_receiver.lib.strict_json": ("For reading a payload of any shape.", "dig dig_text"),
    "webhook_receiver.lib.times": ("For times, which are all in UTC.", "now parse from_unix iso"),
    "webhook_receiver.lib.text": ("For text from a sender.", "digest encode path_segment short words"),
    "webhook_receiver.lib.columns": ("For your models.", "AnyText AnyJson UtcTime"),
}
# Members that only the extension and Flask call.
INTERNAL = ("Api.one_large_reply_at_a_time", "Incoming.checked", "Refusal.bare", "Sessions.", "Source.queue_name")


def entries(module_name):
    """Yield the label and the docstring of each of a module's public names, and of its classes' members."""
    module, names = import_module(module_name), MODULES[module_name][1]
    for name in names.split() if names else module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            continue
        if not (inspect.isclass(thing) or inspect.isfunction(thing)) or thing.__name__ != name:
            yield name, _constants().get(name)
            continue
        yield name + _arguments(thing), thing.__doc__
        if inspect.isclass(thing) and ".lib.columns" not in module_name:
            members = ((f"{name}.{label}", text) for label, text in _members(thing))
            yield from ((label, text) for label, text in members if not label.startswith(INTERNAL))


def render():
    lines = [HEAD]
    for module, (purpose, _) in MODULES.items():
        lines += [f"## `{module}`", "", purpose, "", "| Name | What it is |", "|---|---|"]
        lines += [f"| `{label}` | {_first_paragraph(text)} |" for label, text in entries(module)]
        lines.append("")
    return "\n".join(lines)


def _members(cls):
    body = ast.parse(inspect.getsource(cls)).body[0].body
    attributes = _attribute_docstrings(body)
    for node in body:
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            yield node.name + _arguments(getattr(cls, node.name)), ast.get_docstring(node)
        elif _assigned(node) in attributes:
            yield _assigned(node), attributes[_assigned(node)]


@functools.cache
def _constants():
    """Return the docstring of each constant, which is the string on the line after it, by the constant's name."""
    found = {}
    for file in sorted((PAGE.parents[1] / "webhook_receiver").rglob("*.py")):
        found = _attribute_docstrings(ast.parse(file.read_text()).body) | found
    return found


def _attribute_docstrings(body):
    return {
        _assigned(node): after.value.value
        for node, after in pairwise(body)
        if _assigned(node) and isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
    }


def _assigned(node):
    target = node.targets[0] if isinstance(node, ast.Assign) else getattr(node, "target", None)
    return getattr(target, "id", None)


def _arguments(thing):
    if isinstance(thing, property) or getattr(thing, "_is_protocol", False) or ".lib.columns" in thing.__module__:
        return ""
    signature = inspect.signature(thing)
    shown = [
        each.replace(annotation=each.empty, default=_shown_default(each.default))
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(shown)).replace("Ellipsis", "…").replace("'", '"')


def _shown_default(value):
    is_short = value is None or isinstance(value, int | float | str)
    return value if is_short or value is inspect.Parameter.empty else ...


def _first_paragraph(text):
    paragraph = " ".join((text or "").strip().partition("\n\n")[0].split())
    outside_code = paragraph.split("`")
    outside_code[::2] = [part.replace("<", "&lt;") for part in outside_code[::2]]
    return "`".join(outside_code).replace("|", "\\|")


if __name__ == "__main__":
    PAGE.write_text(render())
