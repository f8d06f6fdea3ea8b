"""The line between the app and the extension, and the import paths of earlier releases."""

import ast
import re
import subprocess
import sys
import tomllib
import zipfile
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name
from types import ModuleType
from typing import NamedTuple

import pytest

import webhook_receiver
from tests.support import selection
from tests.support.stack import ROOT

EXTENSION = ROOT / "webhook_receiver"
PUBLIC = ("commands", "dashboard", "demo", "sandbox", "standalone", "testing")
RELEASED = {
    "app": "create_app db",
    "app.handlers": "on Event Resource",
    "app.models": "Model db",
    "app.config": "Source settings",
    "app.rates": "Paused",
    "app.inbox": "receive",
    "app.providers": "ENABLED base api",
    "app.providers.base": "Provider Change Delivery Incoming Json Ref Refusal Resources required find_source signature",
    "app.providers.api": "Api ApiError url_of",
    "app.providers.sources": "prefix_of",
    "app.sandbox": "sample types",
    "app.sandbox.control": "EPOCH happened has_bearer is_token person pick state trouble unsubscribe",
    "app.cli": "main common",
    "app.cli.common": "say source_name source_option with_app",
    "app.cli.providers.account": "Account dry_run_option events_option objects",
    "app.cli.providers.subscribing": "Step Webhooks carry_out differences",
    "app.recovery.backfill": "Found",
    "app.store.events": "came_with_header has_key",
    "app.worker.dispatch": "queue",
    "app.worker.job": "run",
    "app.lib": "columns strict_json env times text local",
    "app.dashboard": "add_page page",
    "app.web.gunicorn_settings": "threads when_ready",
}


class Import(NamedTuple):
    bound: str  # the name that the importing file gets
    meaning: str  # the full name of what that stands for
    imported: str  # differs from `meaning` only in `import a.b`, which binds `a`


def sources(folder):
    """Return the Python files under a folder. With none, a test of them all could not fail."""
    files = sorted(folder.rglob("*.py"))
    assert files
    return files


def package_of(file):
    return ".".join(file.relative_to(ROOT).parent.parts)


def imports(code, package):
    """Yield each import of the code, those inside functions too."""
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                yield Import(alias.asname or top, alias.name if alias.asname else top, alias.name)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                full = f"{module}.{alias.name}"
                yield Import(alias.asname or alias.name, full, full)


def imported_by(file):
    return [each.imported for each in imports(file.read_text(), package_of(file))]


def names_used(code, package):
    """Return the full name of all that the code imports, and of each attribute that it takes from those."""
    found = list(imports(code, package))
    meanings = {each.bound: each.meaning for each in found}
    used = {each.imported for each in found}
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            if first in meanings:
                used.add(f"{meanings[first]}.{rest}")
    return used


def is_allowed_in_the_app(name):
    match name.split("."):
        case ["app", *parts]:
            return is_the_apps_own(parts)
        case ["webhook_receiver", *parts] if any(part.startswith("_") for part in parts):
            return False
        case ["webhook_receiver", "lib", *_]:
            return True
        case ["webhook_receiver", module, member, *_] if module in PUBLIC:
            return member in import_module(f"webhook_receiver.{module}").__all__
        case ["webhook_receiver", member, *_]:
            return member in (*webhook_receiver.__all__, *PUBLIC)
    return True


def is_the_apps_own(parts):
    """Say whether app.<parts> is in a file of the app. app/compat.py serves other paths from the extension."""
    path = ROOT / "app"
    for part in parts:
        if path.joinpath(f"{part}.py").exists():
            return True
        if not path.joinpath(part, "__init__.py").exists():
            # What is left must be a name that the package's __init__.py defines or imports.
            member = vars(import_module(package_of(path / "__init__.py"))).get(part)
            return member is not None and not isinstance(member, ModuleType)
        path /= part
    return True


def test_the_extension_imports_nothing_from_the_app_and_names_no_provider():
    for file in sources(EXTENSION):
        assert [name for name in imported_by(file) if name.partition(".")[0] == "app"] == [], file
        assert not re.search("(?i)chameleon|comapi|chariot|amiqus|linked2", file.read_text()), file


def test_the_extensions_tests_import_nothing_from_the_app():
    for file in sources(ROOT / "tests/extension") + sources(ROOT / "tests/support"):
        assert [name for name in imported_by(file) if re.match(r"(tests\.)?app\b", name)] == [], file


def test_the_app_uses_only_public_names():
    for file in sources(ROOT / "app"):
        used = names_used(file.read_text(), package_of(file))
        assert [name for name in used if not is_allowed_in_the_app(name)] == [], file


@pytest.mark.parametrize(
    "code",
    [
        "from app.store.states import _reset",
        "from app.store.events import has_key",
        "from app.providers.base import Provider",
        "from ..store import events",
        "from webhook_receiver.store import states",
        "from webhook_receiver.lib.http import _pools",
        "from webhook_receiver import inbox; inbox._read",
        "from webhook_receiver import dashboard as pages; pages.mounting",
        "import webhook_receiver; webhook_receiver.tables.events",
        "def later(): import webhook_receiver.tables",
    ],
)
def test_each_way_past_the_public_names_would_be_seen(code):
    assert [name for name in names_used(code, "app.sample") if not is_allowed_in_the_app(name)]


def part_of(name):
    """Return the top-level module or folder of the extension that a name is in, or else "__init__"."""
    top = [*name.split("."), ""][1]
    is_a_part = (EXTENSION / f"{top}.py").exists() or (EXTENSION / top / "__init__.py").exists()
    return top if top and is_a_part else "__init__"


def layers_in_the_manual():
    """Return the number of each part's row in the table of layers."""
    table = (ROOT / "docs/architecture.md").read_text().partition("| Layer | Holds |")[2].partition("\n\n")[0]
    first_cells = [row.split("|")[1] for row in table.strip().splitlines()]
    return {part: number for number, cell in enumerate(first_cells) for part in re.findall(r"`(\w+)", cell)}


def test_imports_in_the_extension_point_one_way():
    needs = defaultdict(set)
    for file in sources(EXTENSION):
        part = file.relative_to(EXTENSION).parts[0].removesuffix(".py")
        ours = [name for name in imported_by(file) if name.partition(".")[0] == "webhook_receiver"]
        needs[part] |= {part_of(name) for name in ours} - {part}
    assert "store" in needs["worker"]
    layer = layers_in_the_manual()
    assert [(part, other) for part in needs for other in needs[part] if layer[other] > layer[part]] == []
    TopologicalSorter(needs).prepare()  # raises CycleError, which names the parts in the cycle


def test_each_test_that_the_selection_names_exists():
    for entry in selection.SLOW | selection.ON_BOTH_DATABASES | selection.FRESH:
        file, _, name = entry.partition("[")[0].partition("::")
        code = (ROOT / "tests" / file).read_text()
        assert not name or f"def {name}(" in code, entry


def test_the_extension_builds_alone_with_its_types_and_pages(tmp_path):
    subprocess.run(
        [sys.executable, "-Pm", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=EXTENSION, check=True
    )
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert {name.partition("/")[0] for name in names if "dist-info" not in name} == {"webhook_receiver"}
    assert {"webhook_receiver/py.typed", "webhook_receiver/dashboard/static/style.css"} <= set(names)


def test_the_whole_wheel_asks_for_what_the_extension_does():
    whole, alone = (tomllib.loads((each / "pyproject.toml").read_text())["project"] for each in (ROOT, EXTENSION))
    assert set(alone["dependencies"]) < set(whole["dependencies"])


@pytest.mark.parametrize("left_behind", [False, True])
def test_every_released_name_can_be_imported(lite, left_behind):
    for folder in ("lib", "cli/providers", "worker", "dashboard") if left_behind else ():  # as `git pull` leaves them
        (lite.folder / "app" / folder / "__pycache__").mkdir(parents=True)
    script = [f"from {module} import {', '.join(names.split())}" for module, names in RELEASED.items()]
    script.append("import webhook_receiver; assert (on, Paused) == (webhook_receiver.on, webhook_receiver.Paused)")
    assert (result := lite.run("python", "-c", "\n".join(script))).returncode == 0, result.stderr


def test_a_provider_of_one_file_keeps_its_sandbox_and_commands(lite):
    files = {
        "sandbox": "from app.sandbox.control import EPOCH\nTYPES = ('of.its.own',)",
        "cli/providers": "import click\nfrom app.cli import common\ngroup = click.Group('acme', help='Of its own.')",
    }
    for folder, text in files.items():
        (lite.folder / "app" / folder).mkdir(parents=True)
        (lite.folder / "app" / folder / "acme.py").write_text(text)
    assert lite.run("receiver", "send", "acme", "--list").stdout == "of.its.own\n"
    assert "Of its own." in lite.run("receiver", "acme", "--help").stdout


def test_jobs_keep_the_name_that_the_release_before_can_run(lite):
    lite.start_web()
    lite.post_over_http(lite.sample("acme"))
    assert [job.func_name for job in webhook_receiver.queue("acme", lite.valkey.client).jobs] == ["app.worker.job.run"]
    lite.run_rqs_own_worker("acme")
    assert len(lite.effects()) == 1
