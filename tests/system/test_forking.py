"""What docs/forking.md tells a fork to do."""

import re
import shutil
import subprocess
import sys

from app.providers import ENABLED, load
from tests.support.servers import wait_for
from tests.support.stack import ROOT, source_settings
from tests.system.up import Up


def test_one_provider_runs_with_no_other_and_with_no_sample_commands_or_dashboard(tmp_path, request):
    app, name = shutil.copytree(ROOT / "app", tmp_path / "app"), ENABLED[0]
    for folder in (app / "sample", *(each for each in (app / "providers").iterdir() if each.stem != name)):
        shutil.rmtree(folder, ignore_errors=True)
    for part in ("commands.py", "sandbox.py"):
        (app / "providers" / name / part).unlink(missing_ok=True)
    listing, factory = app / "providers/__init__.py", app / "__init__.py"
    listing.write_text(re.sub(r"ENABLED = \[[^]]*]", f"ENABLED = [{name!r}]", listing.read_text()))
    factory.write_text(factory.read_text().replace('"app.sample"', '""', 1).replace('dashboard="/dashboard", ', ""))
    settings = {setting: value for setting, value in source_settings(load()[0], "").items() if "API" not in setting}
    up = Up(tmp_path, "-m", "app", receiver=sys.executable, **settings)
    up.last_line = "is running at"
    request.addfinalizer(up.kill)
    up.start()
    assert Up(tmp_path, **settings).run("send", name).returncode == 0  # from the whole package
    wait_for(lambda: "outcome=done" in up.output)
    assert up.run("check").returncode == 0
    up.stop()
    assert "Traceback" not in up.output and "Dashboard" not in up.output


def test_a_fork_runs_without_the_old_import_paths(tmp_path, request):
    app = shutil.copytree(ROOT / "app", tmp_path / "app")
    if (app / "compat.py").exists():  # A fork may have taken these steps already.
        (app / "compat.py").unlink()
        table = (ROOT / "docs/forking.md").read_text()
        for file, old, new in re.findall(r"^\| `(app/\S+\.py)` \| `(.+?)` \| (?:`(.+)`|nothing) \|$", table, re.M):
            text = (tmp_path / file).read_text()
            assert old in text
            (tmp_path / file).write_text(text.replace(old, new))
    up = Up(tmp_path, "-m", "app", "--demo", receiver=sys.executable)
    request.addfinalizer(up.kill)
    up.start()
    assert len(re.findall(r"^  good .*; done$", up.output, re.M)) == len(ENABLED)
    script = [sys.executable, "-c", "import app.handlers"]
    assert b"No module named" in subprocess.run(script, cwd=tmp_path, capture_output=True, timeout=60).stderr
    up.stop()
