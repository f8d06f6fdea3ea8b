"""What docs/forking.md and the providers' pages tell a fork to do."""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest

from app.providers import ENABLED
from tests.support.servers import wait_for
from tests.support.stack import ROOT, source_settings
from tests.support.up import Up
from webhook_receiver.lib import times

VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text("utf-8"))


@pytest.mark.parametrize(
    "part", [part for part in ("dashboard", "sandbox", "sample") if (ROOT / "app" / part).exists()]
)
def test_the_rest_runs_without(tmp_path, request, part):
    shutil.copytree(ROOT / "app", tmp_path / "app")
    shutil.rmtree(tmp_path / "app" / part)
    (tmp_path / "app" / part / "__pycache__").mkdir(parents=True)  # as `git rm` leaves it
    factory = tmp_path / "app/__init__.py"
    if part == "sample":
        factory.write_text(factory.read_text().replace('"app.sample"', '""', 1))
    name = ENABLED[0]
    settings = {setting: value for setting, value in source_settings(name, "").items() if "API" not in setting}
    up = Up(tmp_path, "-m", "app", receiver=sys.executable, **settings)
    up.last_line = "is running at"
    request.addfinalizer(up.kill)
    up.start()
    assert Up(tmp_path, **settings).run("send", name).returncode == 0  # from the whole package
    wait_for(lambda: "outcome=done" in up.output)
    assert up.run("check").returncode == 0
    assert ("has been removed" in up.run("send", name).stderr) == (part == "sandbox")
    up.stop()
    assert "Traceback" not in up.output and ("Dashboard" in up.output) == (part != "dashboard")


def snippet(provider):
    """The `verify` on the provider's page, run as it stands, with nothing but the standard library."""
    code = re.search(
        r"```python\n(import [^`]*def verify\([^`]*)```", (ROOT / f"docs/providers/{provider}.md").read_text()
    )[1]
    assert set(re.findall(r"^(?:import|from) (\w+)", code, re.MULTILINE)) <= sys.stdlib_module_names
    exec(code, names := {})
    return names["verify"]


@pytest.mark.parametrize("vector", [v for v in VECTORS if v["provider"] in ENABLED], ids=lambda v: v["note"])
def test_the_verify_functions_to_paste_agree_with_the_vectors(vector):
    verify, body, secret = snippet(vector["provider"]), vector["body"].encode(), vector["secret"]
    (header,) = (value for name, value in vector["headers"].items() if re.search("(?i)signature|hmac", name))
    now = times.parse(vector["now"]).timestamp()
    timed = {"now": now} if vector["provider"] == "chariot" else {}
    assert verify(body, header, secret, **timed) is True
    assert verify(body + b" ", header, secret, **timed) is False
    assert verify(body, header, "other" + secret, **timed) is False
    for wrong in (None, "", "é", "\ud83d", "t=,v1=", header[:20]):
        assert verify(body, wrong, secret, **timed) is False
    if timed:
        assert verify(body, header, secret, now=now + 1000) is False
