"""Comapi's fetching, its order of events, and its commands."""

import base64
from datetime import timedelta

import pytest

from app.providers import comapi
from tests.support.stack import TOKEN, secret_of
from webhook_receiver import Api, Paused, sandbox
from webhook_receiver.lib import times

SPACE = "/comapi/apispaces/00000000-0000-0000-0000-000000001004"
URL = "https://example.org/webhooks/comapi"


def event(type, payload, **more):
    return {**sandbox.sample(comapi, "message.sent"), "name": type, "payload": payload, **more}


def on_dotdigital(stack):
    basic = {"COMAPI_API_USER": "apiuser", "COMAPI_API_PASSWORD": TOKEN, "COMAPI_API_TOKEN": None}
    stack.configure(COMAPI_API_URL=f"{stack.api.url}/comapi/cpaas", **basic)


@pytest.mark.parametrize(
    ("type", "payload", "path"),
    [
        ("message.failed", {"id": "m"}, "/messages/m"),
        ("profile.update", {"id": "USER\\a b@example.org"}, "/profiles/USER%5Ca%20b%40example.org"),
        ("conversation.participantAdded", {"id": "c", "profileId": "p"}, "/conversations/c"),
        ("conversationMessage.sent", {"id": "m", "context": {"conversationId": "c"}}, "/conversations/c"),
        ("conversationMessage.read", {"id": "m", "conversationId": "c"}, "/conversations/c"),
        ("chat.closed", {"id": "c"}, "/chats/c"),
        ("chatMessage.sent", {"id": "m", "context": {"chatId": "c"}}, "/chats/c"),
        ("message.inbound", {"id": "m"}, None),
        ("chat.delete", {"id": "c"}, None),
        ("something.new", {"id": "m"}, None),
        ("message.sent", None, None),
    ],
)
def test_what_is_fetched(live, type, payload, path):
    done = live.handled(event(type, payload), "comapi")
    assert (done["state"], len(done["resources"])) == ("done", 1 if path else 0)
    assert live.api.paths() == ([SPACE + path] if path else [])


def test_the_dotdigital_host_takes_basic_auth(lite):
    on_dotdigital(lite)
    lite.start_worker()
    assert lite.handled(event("message.sent", {"id": "m"}), "comapi")["resources"][0].data["messageId"] == "m"
    expected = "Basic " + base64.b64encode(f"apiuser:{TOKEN}".encode()).decode()
    assert [(call.path, call.headers["Authorization"]) for call in lite.api.calls] == [
        ("/comapi/cpaas/messages/m", expected)
    ]


def test_only_message_statuses_are_superseded(live):
    batch = [event(f"message.{verb}", {"id": "m"}, revision=n) for verb, n in (("read", 7), ("sent", 2))]
    live.post([*batch, event("profile.update", {"id": "m"}, revision=9)], "comapi")
    live.settle()
    assert [seen["type"] for seen in live.effects() if seen["type"] != "profile.update"] == [
        "message.sent",
        "message.read",
    ]
    assert live.handled(event("message.delivered", {"id": "m"}, revision=4), "comapi")["state"] == "superseded"
    assert live.handled(event("profile.update", {"id": "m"}, revision=1), "comapi")["state"] == "done"


@pytest.mark.parametrize("kind", ["profile", "conversation", "chat"])
def test_within_one_instant_the_revision_orders_delete_and_undelete(live, kind):
    now = times.iso(times.now())
    steps = [
        ("update", 1, True),
        ("delete", 2, False),
        ("create", 0, False),
        ("undelete", 3, True),
        ("delete", 2, True),
    ]
    for verb, revision, exists in steps:
        live.handled(event(f"{kind}.{verb}", {"id": "x"}, revision=revision, timestamp=now), "comapi")
        assert bool(live.stored(kind, "x", "comapi")) == exists


def test_a_retry_a_day_later_is_taken_and_no_signature_is_401(live):
    body = sandbox.sample(comapi, at=times.now() - timedelta(days=1))
    assert live.post(body, "comapi", headers={"X-Comapi-Signature": None}).status_code == 401
    assert live.handled(body, "comapi")["state"] == "done"


def test_its_rate_limit_reset_is_a_unix_time(lite):
    on_dotdigital(lite)
    lite.api.fail("comapi", 429)
    source = lite.source("comapi")
    with lite.app.app_context(), pytest.raises(Paused) as paused:
        Api(comapi.provider, source).json("GET", source.api_url + "/webhooks")
    assert 1 < paused.value.seconds <= 8 and paused.value.seconds != 5


def test_subscribe_makes_a_secret_once_and_then_updates(lite):
    on_dotdigital(lite)
    lite.configure(COMAPI_SECRET=None)
    words = [
        "comapi",
        "subscribe",
        URL,
        "--event",
        "message.sent",
        "--event",
        "message.read",
        "--filter",
        "channel=sms",
    ]
    first, second = lite.cli(*words).stdout, lite.cli(*words).stdout
    (hook,) = lite.api.state.subscriptions["comapi"]
    assert f"COMAPI_SECRET={hook['secret']}" in first and hook["secret"] in second and "Already" in second
    assert hook["subscriptions"] == [
        {"type": "message.sent", "filters": []},
        {"type": "message.read", "filters": [{"name": "channel", "value": "sms"}]},
    ]
    assert "maxBatchSize becomes 500" in lite.cli(*words[:3], "--batch-size", 500, "--batch-timeout", 60).stdout
    assert [(h["batch"], h["maxBatchSize"], h["batchTimeout"]) for h in lite.api.state.subscriptions["comapi"]] == [
        (True, 500, 60)
    ]
    assert lite.api.state.subscriptions["comapi"][0]["subscriptions"] == hook["subscriptions"]
    listed = lite.cli("comapi", "subscriptions").stdout
    assert URL in listed and hook["secret"] not in listed
    assert lite.cli(*words, "--filter", "teamId=1").exit_code == 2


def test_a_second_subscribe_keeps_the_filters_and_announces_a_new_secret(lite):
    def subscribe(*words):
        return lite.cli("comapi", "subscribe", URL, "--event", "message.read", *words).stdout

    on_dotdigital(lite)
    subscribe("--filter", "channel=sms", "--batch-size", 1)
    hooks = lite.api.state.subscriptions["comapi"]
    hooks[0]["unknown"] = "stays"
    assert f"Change: {URL} adds message.sent\n" in subscribe("--event", "message.sent")
    assert [each["filters"] for each in hooks[0]["subscriptions"]] == [[{"name": "channel", "value": "sms"}], []]
    assert (hooks[0]["batch"], hooks[0]["unknown"]) == (False, "stays")
    lite.configure(COMAPI_SECRET="another secret, long enough")
    said = subscribe("--filter", "channel=")
    assert "drops message.read[channel=sms], message.sent; its secret becomes COMAPI_SECRET" in said
    assert "another secret" not in said and hooks[0]["subscriptions"] == [{"type": "message.read", "filters": []}]


def test_a_wrong_api_url_is_not_taken_for_an_empty_list(lite):
    lite.configure(COMAPI_API_URL=f"{lite.api.url}/comapi/wrong")
    listed = lite.cli("comapi", "subscriptions")
    assert listed.exit_code == 1 and "answered 404. That may mean that COMAPI_API_URL" in listed.stderr


def test_the_comapi_host_needs_a_space_and_a_dry_run_hides_secrets(lite):
    assert "--api-space" in lite.cli("comapi", "events").stderr
    dry = lite.cli("comapi", "subscribe", URL, "--dry-run").stdout
    assert "POST" in dry and URL in dry and TOKEN not in dry and secret_of("comapidefault") not in dry
    assert lite.api.calls == []
    assert "channel" in lite.cli("comapi", "events", "--api-space", "s").stdout


def test_a_message_is_known_by_its_message_id(live):
    live.api.answer("/messages/", {"id": "m", "message": "Down for maintenance"}, 200)
    assert "it has no messageId" in live.handled(event("message.sent", {"id": "m"}), "comapi")["error"]


def test_erasing_a_profile_takes_the_events_that_only_mention_it(lite):
    inbound = [
        event("message.inbound", {"from": {"profileId": who}, "body": "STOP"}) for who in ("a@b.example", "other")
    ]
    said = event("chatMessage.sent", {"id": "m", "context": {"chatId": "c", "from": {"id": "a@b.example"}}})
    lite.post([*inbound, said, event("profile.delete", {"id": "a@b.example"})], "comapi")
    lite.cli("erase", "comapi", "profile", "a@b.example", "--yes")
    assert [e["payload"] for e in lite.events()] == inbound[1:]
    assert lite.sql("SELECT id FROM resources") == [("",)]


def test_a_batchs_events_about_one_resource_run_by_revision_and_a_late_update_still_runs(live):
    sent = [("profile.update", "a", 12), ("profile.undelete", "b", 3), ("profile.devicesUpdated", "a", None)]
    sent += [("profile.delete", "b", 2), ("profile.update", "a", 9)]
    live.post([event(type, {"id": id}, revision=revision) for type, id, revision in sent], "comapi")
    live.handled(event("profile.update", {"id": "a"}, revision=5), "comapi")
    seen = [each["payload"] for each in live.effects()]
    assert [[s["revision"] for s in seen if s["payload"]["id"] == id] for id in "ab"] == [[9, None, 12, 5], [2, 3]]


@pytest.mark.parametrize("kind", ["conversation", "chat"])
def test_the_revisions_of_messages_are_not_compared_with_those_of_their_conversation(live, kind):
    def message(revision):
        return event(f"{kind}Message.sent", {"id": "m", "context": {f"{kind}Id": "c"}}, revision=revision)

    create = event(f"{kind}.create", {"id": "c"}, revision=0)
    delete = event(f"{kind}.delete", {"id": "c"}, revision=1)
    live.post([create, message(6), message(5), delete], "comapi")
    live.settle()
    assert [seen["payload"]["revision"] for seen in live.effects()] == [0, 5, 6, 1]


def test_a_messages_revision_has_no_say_in_whether_its_conversation_exists(live):
    now = times.iso(times.now())
    steps = [
        event("conversation.delete", {"id": "c"}, revision=1, timestamp=now),
        event("conversationMessage.delete", {"id": "m", "conversationId": "c"}, revision=9, timestamp=now),
        event("conversation.undelete", {"id": "c"}, revision=2, timestamp=now),
    ]
    for step in steps:
        live.handled(step, "comapi")
    assert live.stored("conversation", "c", "comapi")
