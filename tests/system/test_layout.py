"""The line between the app and the extension, and the import paths of earlier releases."""

import ast
import re
import subprocess
import sys
import tomllib
import zipfile

import pytest

import webhook_receiver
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


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def is_public(name):
    match name.split(".")[1:]:
        case ["lib", *_]:
            return True
        case [member]:
            return member in (*webhook_receiver.__all__, *PUBLIC)
        case [module, member] if module in PUBLIC:
            return member in __import__(f"webhook_receiver.{module}", fromlist=["*"]).__all__
    return False


def test_the_extension_imports_nothing_from_the_app_and_names_no_provider():
    for file in EXTENSION.rglob("*.py"):
        assert [name for name in imports(file) if name.partition(".")[0] == "app"] == [], file
        assert not re.search("(?i)chameleon|comapi|chariot|amiqus|linked2", file.read_text()), file


def test_the_extensions_tests_import_nothing_from_the_app():
    for file in [*(ROOT / "tests/extension").rglob("*.py"), *(ROOT / "tests/support").rglob("*.py")]:
        assert [name for name in imports(file) if re.match(r"(tests\.)?app\b", name)] == [], file


def test_the_app_uses_only_public_names():
    used = {name for file in (ROOT / "app").rglob("*.py") for name in imports(file)}
    assert [name for name in used if name.startswith("webhook_receiver.") and not is_public(name)] == []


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
