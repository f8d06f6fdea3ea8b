"""The examples in docs/new-provider.md, with signatures that are made here without their help."""

import hmac
import re
import time

import pytest

from tests.support.provider_cases import (  # noqa: F401
    pytest_generate_tests,
    test_a_wrong_signature_gets_the_providers_status_and_stores_no_event,
)
from tests.support.providers import commits, payments
from tests.support.stack import ROOT, Stack, secret_of

PROVIDERS = [commits, payments]
BODY = b'{"id": "evt_1", "type": "payment.succeeded"}'


class ExamplesStack(Stack):
    providers = PROVIDERS


@pytest.fixture
def stack_class():
    return ExamplesStack


@pytest.fixture
def live(lite):
    """The shared cases that are run here need no worker."""
    return lite


def hex_hmac(provider, message):
    return hmac.digest(secret_of(f"{provider}default").encode(), message, "sha256").hex()


def test_a_prefix_is_required_and_the_type_and_id_come_from_headers(lite):
    def post(prefix="sha256=", id="d1"):
        headers = {"X-Commits-Signature": prefix + hex_hmac("commits", BODY), "X-Commits-Event": "push"}
        return lite.client.post("/webhooks/commits", data=BODY, headers={**headers, "X-Commits-Delivery": id})

    assert [post(prefix).status_code for prefix in ("", "sha1=")] == [401, 401]
    assert post(id="").json["error"] == "unreadable"
    assert [post(id=id).json["accepted"] for id in ("d1", "d1", "d2")] == [1, 0, 1]
    assert [(event["key"], event["type"]) for event in lite.events()] == [("d1", "push"), ("d2", "push")]


def test_the_time_in_the_header_is_signed_and_gives_the_age(lite):
    def error(header, t):
        v1 = hex_hmac("payments", b"%d." % t + BODY)
        headers = {"Payments-Signature": header.format(t=t, v1=v1)}
        return lite.client.post("/webhooks/payments", data=BODY, headers=headers).json.get("error")

    now = int(time.time())
    assert error("t={t},v0={v1}", now) == "bad_signature"
    assert error(f"t={now},v1={{v1}}", now - 1000) == "bad_signature"
    assert error("t={t},v1={v1}", now - 1000) == "stale"
    assert error("t={t},v1=00,v1={v1}", now) is None
    assert [(event["key"], event["type"]) for event in lite.events()] == [("evt_1", "payment.succeeded")]


@pytest.mark.parametrize("name", ["commits", "payments"])
def test_a_sample_that_is_signed_twice_is_a_duplicate(lite, name):
    sample = lite.sample(name)
    assert [lite.post(sample, name).json["accepted"] for _ in range(2)] == [1, 0]


def test_the_page_shows_the_code_that_is_tested_here():
    section = (ROOT / "docs/new-provider.md").read_text().split("## The commonest schemes")[1].split("\n## ")[0]
    shown = re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    for code, name in zip(shown, ("commits", "payments"), strict=True):
        assert code in (ROOT / f"tests/support/providers/{name}.py").read_text()
