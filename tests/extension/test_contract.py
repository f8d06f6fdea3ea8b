"""Senders of unusual kinds, each in one module under tests/support/providers, and bugs in such a module."""

import json
import re
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from flask import request

from tests.support.providers import acme, meters, phones, rooms, seals
from tests.support.servers import wait_for
from tests.support.stack import TOKEN
from webhook_receiver import inbox, sandbox
from webhook_receiver.lib import http, times


def test_a_form_signed_with_its_url_is_answered_in_xml_and_can_be_retried(stack):
    stack.start_web(), stack.start_worker()
    form, query = {"Sid": "s1", "Status": "received", "Body": "é & more"}, "?to=%2B44%7E1&x=a+b"
    path, body, headers = stack.signed(form, "phones", host="https://example.org", suffix=query)
    headers |= {"Host": "example.org", "X-Forwarded-Proto": "https", "Content-Type": phones.provider.content_type}
    secret = stack.env["PHONES_SECRET"]
    stack.configure(PHONES_SECRET="mistyped")
    assert stack.client.post(path, data=body, headers=headers).status_code == 401
    wait_for(lambda: stack.count("rejections"))
    stack.configure(PHONES_SECRET=secret)
    assert stack.cli("rejections", "retry", "--all").exit_code == 0
    stack.settle()
    assert stack.effects()[0]["payload"] == stack.cli("events", "show", 1, "--json").rows[0]["payload"] == form
    assert f"https://example.org/webhooks/phones{query}<mark>the raw body" in stack.page("events/1")

    reply = http.request("POST", stack.url + path, headers, body)
    assert (reply.status, reply.body, len(stack.events())) == (200, b"<Response/>", 1)
    assert http.request("POST", stack.url + path + "&more", headers, body).status == 401


def test_a_batch_inside_an_object_with_unix_times_and_kept_headers(live):
    good, stale = (sandbox.sample(meters, at=times.now() - timedelta(seconds=age)) for age in (100, 400))
    odd = [{**good, "id": n, "time": time} for n, time in enumerate((None, "soon", 1e300, [1]))]
    answer = live.post([good, stale, *odd], "meters", headers={"X-Meters-Region": "north", "Cookie": "private"})
    assert answer.json == {"accepted": 1, "duplicates": 0, "rejected": 5}
    live.settle()
    (seen,) = live.effects()
    assert (seen["payload"], seen["headers"]["x-meters-region"]) == (good, "north")
    assert not {"cookie", "x-meters-signature"} & set(seen["headers"])
    assert re.search(
        r"1\d\d s old on arrival, against a limit of 5 minutes", live.page(f"events/{live.events()[0]['id']}")
    )


def test_a_public_key_signature(lite):
    key, body = Ed25519PrivateKey.generate(), json.dumps(sandbox.sample(seals)).encode()

    def post():
        return lite.client.post("/webhooks/seals", data=body, headers={"X-Seals-Signature": key.sign(body).hex()})

    assert post().status_code == 401
    lite.configure(SEALS_SECRET=key.public_key().public_bytes_raw().hex())
    assert [post().json["accepted"] for _ in range(2)] == [1, 0]


def test_a_challenge_is_echoed_and_a_signed_one_only_if_it_verifies(lite):
    assert lite.client.get("/webhooks/rooms?challenge=abc").text == "abc"
    assert lite.post({"challenge": "def"}, "rooms").text == "def"
    assert lite.post({"challenge": "def"}, "rooms", headers={"X-Rooms-Signature": "00"}).status_code == 401
    assert lite.events() == []


def test_a_view_may_read_the_body_before_the_inbox_or_after(lite):
    @lite.app.post("/before")
    def before():
        return request.get_json(force=True).get("challenge") or inbox.receive(acme.provider, lite.source())

    @lite.app.post("/after")
    def after():
        return inbox.receive(acme.provider, lite.source()).status + request.get_json(force=True)["type"]

    _, body, headers = lite.signed(sandbox.sample(acme))
    assert lite.client.post("/before", data=body, headers=headers).json["accepted"] == 1
    assert lite.client.post("/after", data=body, headers=headers).text == "200 OKupdate"


def test_a_token_is_refreshed_after_a_401_at_no_cost(lite):
    def reply(id):
        if id == "token":
            return {"access_token": "a-fresh-token"}
        return {"id": id} if request.authorization.token == "a-fresh-token" else ({}, 401)

    lite.api.otherwise = reply
    lite.start_worker()
    done = lite.handled(sandbox.sample(rooms), "rooms")
    assert (done["attempts"], [call["status"] for call in done["history"][0]["calls"]]) == (1, [401, 200])
    assert list(lite.effects()[0]["resources"]) == ["room"]


def test_a_secret_that_a_providers_bug_quotes_is_not_logged(lite, caplog, monkeypatch):
    def read(payload, delivery):
        raise ValueError(f"cannot use {delivery.source.api_token}")

    monkeypatch.setattr(acme.provider, "read", read)
    assert lite.post(sandbox.sample(acme)).status_code == 500
    assert "ValueError: cannot use [secret]" in caplog.text and TOKEN not in caplog.text


@pytest.mark.parametrize("flaw", [{"bug": "raises"}, {"bug": "no event"}, {"bug": "odd key"}, {"note": "breaks parse"}])
def test_a_bug_in_a_providers_module_is_a_500_and_the_delivery_is_kept(stack, caplog, flaw):
    batch = [sandbox.sample(meters), sandbox.sample(meters) | flaw]
    stack.configure(METERS_BROKEN=1)
    answer = stack.post(batch, "meters")
    assert (answer.status_code, answer.json["error"]) == (500, "error")
    assert "Traceback (most recent call last)" in caplog.messages[-2]
    assert "has a bug" in stack.cli("rejections", "show", 1).stdout
    assert stack.cli("rejections", "retry", "--all").exit_code == 1
    stack.configure(METERS_BROKEN=None)
    assert stack.cli("rejections", "retry", "--all").exit_code == 0
    assert ([e["payload"] for e in stack.events()], stack.count("rejections")) == (batch, 0)
