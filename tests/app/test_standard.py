"""The worked example, with the standard's own library as the sender."""

import json

import pytest
from standardwebhooks import Webhook

from app import create_app, providers
from webhook_receiver import SettingError
from webhook_receiver.lib import times

SECRET = "whsec_" + "c2FtcGxlIGtleSBmb3IgYSB0ZXN0IG9ubHkh"


@pytest.fixture(autouse=True)
def _enabled(monkeypatch):
    monkeypatch.setattr(providers, "ENABLED", list({*providers.ENABLED, "standard"}))


def test_the_library_and_the_receiver_accept_each_others_signatures(lite):
    lite.configure(STANDARD_SECRET=SECRET)
    body, now = json.dumps({"type": "invoice.paid"}), times.now()
    signature = Webhook(SECRET).sign("msg_1", now, body)
    headers = {"webhook-id": "msg_1", "webhook-timestamp": str(int(now.timestamp()))}

    def post(**more):
        return lite.client.post("/webhooks/standard", data=body, headers={**headers, **more})

    assert post(**{"webhook-signature": f"v1,AAAA v1a,BBBB {signature}"}).json["accepted"] == 1
    assert post(**{"webhook-signature": signature, "webhook-id": "msg_2"}).status_code == 401
    assert [(event["key"], event["type"]) for event in lite.events()] == [("msg_1", "invoice.paid")]
    assert Webhook(SECRET).verify(*lite.signed(body.encode(), "standard")[1:]) == {"type": "invoice.paid"}


def test_svixs_names_for_the_headers_are_taken_and_never_mixed_with_the_others(lite):
    lite.configure(STANDARD_SECRET=SECRET)
    body, now = json.dumps({"type": "invoice.paid"}), times.now()
    headers = {"svix-id": "msg_1", "svix-timestamp": str(int(now.timestamp())), "webhook-id": "unsigned"}
    headers["svix-signature"] = Webhook(SECRET).sign("msg_1", now, body)
    assert lite.client.post("/webhooks/standard", data=body, headers=headers).json["accepted"] == 1
    assert lite.client.post("/webhooks/standard", data=body + " ", headers=headers).status_code == 401
    assert lite.events()[0]["key"] == "msg_1" and "svix-signature" not in lite.events()[0]["headers"]


def test_a_secret_that_is_not_base64_stops_start_up(lite):
    with pytest.raises(SettingError, match="STANDARD_SECRET"):
        create_app({**lite.env, "STANDARD_SECRET": "whsec_not base64!"})


@pytest.mark.parametrize(
    ("payload", "type"),
    [
        ({"event_type": "invoice.paid"}, "invoice.paid"),
        ({"eventType": "invoice.paid"}, "invoice.paid"),
        ({"type": "invoice.paid", "event_type": "other"}, "invoice.paid"),
        ({"invoice": 7}, "unknown"),
        ([7], "unknown"),
    ],
)
def test_the_body_is_the_senders_to_choose(lite, payload, type):
    lite.configure(STANDARD_SECRET=SECRET)
    assert lite.post(payload, "standard").status_code == 200
    assert [event["type"] for event in lite.events()] == [type]
