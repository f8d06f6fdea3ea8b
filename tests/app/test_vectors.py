"""Signed deliveries that were made elsewhere."""

import json
import re
import sys
from pathlib import Path

import pytest

from app.providers import ENABLED, load
from tests.support.stack import ROOT
from webhook_receiver import Delivery, Env, inbox
from webhook_receiver.lib import times
from webhook_receiver.sources import load_source

VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text("utf-8"))


@pytest.mark.parametrize("vector", [v for v in VECTORS if v["provider"] in ENABLED], ids=lambda v: v["note"])
def test_signatures_made_by_php_and_checked_by_openssl(vector):
    (provider,) = (each.provider for each in load() if each.provider.name == vector["provider"])
    env = Env({"SECRET": vector["secret"], "CLIENT": "acme", "ID": "1"})
    source = load_source(provider, "default", env)
    headers = {name.lower(): value for name, value in vector["headers"].items()}
    verdict = inbox.judge(provider, Delivery(source, vector["body"].encode(), headers, times.parse(vector["now"])))
    assert (verdict.refusals, len(verdict.events)) == ([], 1)


def snippet(provider):
    """The `verify` on the provider's page, run as it stands, with nothing but the standard library."""
    code = re.search(
        r"```python\n(import [^`]*def verify\([^`]*)```", (ROOT / f"docs/providers/{provider}.md").read_text()
    )[1]
    assert set(re.findall(r"^(?:import|from) (\w+)", code, re.MULTILINE)) <= sys.stdlib_module_names
    names = {}
    exec(code, names)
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
