"""Diagnosing a refusal, and getting its events back."""

import json
from datetime import timedelta

import pytest
import sqlalchemy as sa

from tests.support.handlers import event
from tests.support.servers import wait_for
from tests.support.stack import PASSWORD, TOKEN, secret_of
from tests.support.tables import refusals
from webhook_receiver.lib import times
from webhook_receiver.provider import signature

SECRET = secret_of("acmedefault")
BODY = b'{"id":"1","url":"a/b"}'


def sign(key=SECRET, body=BODY, hash="sha256", encoding="hex"):
    return {"X-Acme-Signature": signature(key.encode(), body, hash, encoding)}


def refuse(stack, body, headers):
    before = stack.count("rejections")
    assert stack.client.post("/webhooks/acme", data=body, headers=headers).status_code == 401
    wait_for(lambda: stack.count("rejections") > before)


@pytest.mark.parametrize(
    ("headers", "cause"),
    [
        (sign(secret_of("acmeother")), "another source, acme/other"),
        (sign(TOKEN), "API token (ACME_API_TOKEN)"),
        (sign(SECRET + "\n"), "ends in a space or a line break"),
        (sign(encoding="base64"), "is in base64"),
        (sign(hash="sha1"), "SHA1"),
        (sign(hash="sha512", encoding="base64"), "SHA512"),
        ({"X-Acme-Signature": "sha256=" + sign()["X-Acme-Signature"]}, "prefix"),
        (sign(body=BODY + b"\n"), "final newline"),
        (sign(body=json.dumps(json.loads(BODY), indent=2).encode()), "re-serialised"),
        (sign(body=BODY.replace(b"/", b"\\/")), "re-serialised"),
        ({"X-Meters-Signature": "AAAA"}, "/webhooks/meters"),
        ({"X-Hub-Signature-256": "AAAA"}, "x-hub-signature-256"),
        ({"X-Acme-Signature": "abc"}, "64 characters of hex"),
        (sign("unknown"), "No secret known here"),
        ({}, "Nothing in the request looks like a signature"),
    ],
)
def test_the_likely_cause_is_named_and_no_signature_or_secret_is_shown(lite, headers, cause):
    refuse(lite, BODY, {**headers, "Authorization": "Bearer private", "X-Proxy-Key": "private"})
    assert cause in " ".join(lite.cli("rejections", "show", 1, "--json").rows[0]["diagnosis"])
    shown = (
        lite.cli("rejections", "show", 1).stdout
        + lite.client.get("/dashboard/refusals/1", auth=("admin", PASSWORD)).text
    )
    assert not any(
        text in shown
        for text in (SECRET, TOKEN, "private", *sign().values(), *(v for v in headers.values() if len(v) > 9))
    )
    assert "private" not in lite.sql("SELECT headers FROM rejections")[0][0]


def test_the_clock_is_measured(lite):
    lite.post(event(at=times.iso(times.now() + timedelta(hours=3))))
    assert "3 hours ahead" in lite.cli("rejections", "show", 1).stdout


def test_after_the_secret_is_fixed_a_retry_brings_in_the_real_ones_only(stack):
    arrived = times.now() - timedelta(hours=1)
    batch = json.dumps([event(at=times.iso(arrived)) for _ in range(3)]).encode()
    refuse(stack, batch, sign("the real secret", batch))
    refuse(stack, batch, sign("a forger's", batch))
    refuse(stack, batch, {})
    stack.sql(sa.update(refusals).values(received_at=arrived))
    assert (stack.cli("rejections", "retry", "--all", "--ignore-age").exit_code, stack.events()) == (1, [])

    stack.configure(ACME_SECRET="the real secret")
    assert "Retry it" in stack.cli("rejections", "show", 1).stdout
    assert stack.cli("rejections", "retry", 1).exit_code == 0  # it is an hour old now, but was fresh on arrival
    assert stack.cli("rejections", "retry", "--all").exit_code == 1
    assert [(row["id"], row["count"]) for row in stack.cli("rejections", "list", "--json").rows] == [(3, 1), (2, 1)]
    stack.start_worker()
    stack.settle()
    assert len(stack.effects()) == 3


def test_stale_items_come_in_only_when_asked_and_their_batch_mates_not_twice(stack):
    stack.post([event(), event(at="2020-01-01T00:00:00Z")])
    assert (stack.cli("rejections", "retry", 1).exit_code, stack.count("events")) == (1, 1)
    assert "1 accepted, 1 already stored" in stack.cli("rejections", "retry", 1, "--ignore-age").stdout
    assert (stack.count("events"), stack.count("rejections")) == (2, 0)


def test_a_retry_that_finds_another_fault_records_that_one(lite):
    refuse(lite, b"{oops", sign("real", b"{oops"))
    lite.configure(ACME_SECRET="real")
    assert lite.cli("rejections", "retry", "--all").exit_code == 1
    assert lite.sql("SELECT reason, signed FROM rejections") == [("unreadable", True)]


def test_a_proxy_that_hides_https_is_named_with_the_url_and_the_bytes_that_were_checked(lite):
    path, body, headers = lite.signed(lite.sample("phones"), "phones", host="https://example.org", suffix="?a=1")
    assert lite.client.post(path, data=body, headers={**headers, "Host": "example.org"}).status_code == 401
    wait_for(lambda: lite.count("rejections"))
    checked = f"http://example.org/webhooks/phones?a=1<the raw body, {len(body)} bytes>"
    for shown in (lite.cli("refusals", "show", 1).stdout, lite.page("refusals/1")):
        assert "X-Forwarded-Proto" in shown and checked in shown
    assert lite.cli("refusals", "retry", 1).exit_code == 0 and len(lite.events()) == 1


def test_a_source_that_works_is_blamed_only_on_evidence_that_a_stranger_cannot_make(lite):
    def blamed():
        banner = "acme/default is refusing" in lite.page()
        assert banner == ("FAIL  acme/default" in lite.cli("check").stdout)
        return banner

    lite.post(event())
    for number in range(4):
        refuse(lite, BODY, sign(f"guess {number}"))
    assert not blamed()
    refuse(lite, BODY, sign(encoding="base64"))
    assert blamed()
    lite.post(event())
    lite.configure(ACME_SECRET="mistyped")
    assert not blamed()
    refuse(lite, BODY, sign())
    assert blamed()
