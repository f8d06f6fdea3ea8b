"""Chariot's signature, fetching, subscriptions and backfill."""

from datetime import timedelta
from unittest.mock import patch

import pytest

from app.providers import chariot
from app.providers.chariot import CATEGORIES, OBJECTS
from tests.support.stack import secret_of
from webhook_receiver import handlers, on, sandbox, testing
from webhook_receiver.lib import times

HEADER, URL = "Chariot-Webhook-Signature", "https://example.org/webhooks/chariot"


def test_each_kind_of_object_is_fetched_from_its_own_path(live):
    for kind in (*OBJECTS, "connection"):
        live.post({**sandbox.sample(chariot), "category": f"{kind}.updated", "associated_object_id": "7"}, "chariot")
    live.settle()
    assert sorted(live.api.paths()) == sorted(f"/chariot/v1/{kind}s/7" for kind in OBJECTS)
    assert [list(seen["resources"]) for seen in live.effects()] == [[kind] for kind in OBJECTS] + [[]]


@pytest.mark.parametrize(
    ("header", "status"),
    [
        ("t={t}, v0=00, v1=11 , v1={v1}", 200),
        ("v1={v1},v1=11,t={t}", 200),
        ("t={t},v0={v1}", 401),
        ("t={t},v2={v1}", 401),
        ("v1={v1}", 401),
        ("t=2030-01-01T00:00:00Z,v1={v1}", 401),
    ],
)
def test_any_v1_may_match_and_no_other_scheme(lite, header, status):
    _, body, correct = lite.signed(sandbox.sample(chariot), "chariot")
    parts = dict(part.split("=") for part in correct[HEADER].split(","))
    assert lite.post(body, "chariot", headers={HEADER: header.format(**parts)}).status_code == status


def test_age_is_that_of_the_signature_and_a_restamped_retry_is_a_duplicate(lite):
    body = sandbox.sample(chariot, at=times.now() - timedelta(days=2))
    assert lite.post(body, "chariot", at=times.now() - timedelta(seconds=60)).json["accepted"] == 1
    assert lite.post(body, "chariot").json["duplicates"] == 1


def test_a_deleted_donation_that_cannot_be_read_is_handled_with_nothing(live):
    body = {**sandbox.sample(chariot, "donation.deleted"), "associated_object_id": "missing"}
    done = live.handled(body, "chariot")
    assert (done["state"], done["attempts"], done["resources"]) == ("done", 1, [])


def test_subscribe_makes_one_for_each_category_once_and_revives_the_disabled(lite):
    lite.configure(CHARIOT_SECRET=None)
    made = lite.api.state.subscriptions["chariot"]
    first = lite.cli("chariot", "subscribe", URL).stdout
    (secret,) = {sent["event_subscriptions"]["signing_secret"] for sent in lite.api.state.received}
    assert f"CHARIOT_SECRET={secret}" in first and len(made) == 4
    assert "CHARIOT_SECRET=" not in lite.cli("chariot", "subscribe", URL).stdout
    assert (
        lite.cli("chariot", "subscribe", URL, "--event", "deposit.created").exit_code == 1
    )  # it would need that secret

    lite.configure(CHARIOT_SECRET=secret)
    made[0]["status"] = "requires_attention"
    assert secret not in lite.cli("chariot", "subscribe", URL, "--event", "*").stdout
    made[-1]["status"] = "disabled"
    lite.cli("chariot", "subscribe", URL)
    assert (len(made), {item["status"] for item in made}) == (20, {"active"})
    assert len(lite.cli("chariot", "subscriptions").stdout.splitlines()) == 21


def live_ones(stack):
    return [item for item in stack.api.state.subscriptions["chariot"] if item["status"] != "deleted"]


def writes(stack):
    return [call.method for call in stack.api.calls if call.method != "GET"]


def test_a_dry_run_prints_the_difference_or_without_a_credential_the_request(lite):
    lite.cli("chariot", "subscribe", URL, "--event", "grant.created")
    dry = lite.cli("chariot", "subscribe", URL, "--dry-run").stdout
    assert writes(lite) == ["POST"] and dry.count("Add: ") == 3
    assert dry.splitlines()[:-1] == lite.cli("chariot", "subscribe", URL).stdout.splitlines()[1:-1]
    assert len(live_ones(lite)) == 4  # so a first run that broke off is completed, too
    lite.configure(CHARIOT_API_TOKEN=None)
    shown = lite.cli("chariot", "subscribe", "http://example.org", "--event", "grant.created", "--dry-run")
    assert '"category": "grant.created"' in shown.stdout and secret_of("chariotdefault") not in shown.stdout
    assert "plain http" in shown.stderr


def test_subscribe_makes_all_that_was_asked_and_leaves_the_rest(lite):
    made = lite.api.state.subscriptions["chariot"]
    made += [
        {"id": "a", "url": URL, "status": "disabled"},
        {"id": "b", "url": URL, "status": "active", "category": "deposit.created"},
    ]
    lite.cli("chariot", "subscribe", URL)
    assert writes(lite) == []
    lite.cli("chariot", "subscribe", URL, "--event", "*", "--event", "donation.deleted")
    assert (len(made), made[0]["status"], writes(lite)) == (22, "disabled", ["POST"] * 20)


@pytest.mark.parametrize("deleted_by_hand", [False, True])
def test_a_rotation_keeps_all_twenty(lite, deleted_by_hand):
    lite.cli("chariot", "subscribe", URL, "--event", "*")
    assert lite.cli("chariot", "subscribe", URL, "--rotate").exit_code == 2
    for item in live_ones(lite) if deleted_by_hand else ():
        item["status"] = "deleted"
    lite.api.calls.clear()
    lite.configure(CHARIOT_SECRET="new", CHARIOT_SECRET_PREVIOUS=secret_of("chariotdefault"))
    lite.cli("chariot", "subscribe", URL, *([] if deleted_by_hand else ["--rotate"]))
    assert sorted(item["category"] for item in live_ones(lite)) == sorted(CATEGORIES)
    assert {sent["event_subscriptions"]["signing_secret"] for sent in lite.api.state.received[20:]} == {"new"}
    assert (
        writes(lite) == (["POST"] if deleted_by_hand else ["POST", "PATCH"]) * 20
    )  # each is made before its old one goes


def test_the_page_token_may_be_spelt_either_way(lite):
    lite.api.answer("event_subscriptions", {"results": [], "next_page_token": "again"}, 200)
    assert "same page token twice" in lite.cli("chariot", "subscriptions").stderr
    assert lite.api.paths()[1].endswith("cursor=again")


def test_a_reply_without_an_id_is_not_the_grant(live):
    live.api.answer("/grants/", {"message": "Down for maintenance"}, 200)
    assert "it has no id" in live.handled(sandbox.sample(chariot), "chariot")["error"]


def test_backfill_reads_every_page_waits_when_told_and_adds_nothing_twice(stack):
    bodies = [sandbox.sample(chariot, at=times.now() - timedelta(days=20)) for _ in range(230)]
    bodies += [sandbox.sample(chariot, at=times.now() - timedelta(days=31)), {"id": "no category or time"}]
    stack.api.state.events["chariot"] = {n: {"body": body} for n, body in enumerate(bodies)}
    stack.post(bodies[0], "chariot")
    stack.api.fail("chariot", 429)
    first = stack.cli("chariot", "backfill")
    assert set(first.stdout.strip(".\n").split(", ")) == {
        "229 added",
        "1 already stored",
        "1 older than retention",
        "1 unreadable",
    }
    assert "answered 429" in first.stderr and "Page 3" in first.stderr
    assert stack.cli("chariot", "backfill").stdout.startswith("0 added, 230 already stored")
    assert stack.post(bodies[1], "chariot").json["duplicates"] == 1


def test_backfill_hands_over_the_oldest_first_across_pages(lite):
    now = times.now()
    bodies = [sandbox.sample(chariot, at=now - timedelta(minutes=n // 2)) | {"id": f"e{n:03}"} for n in range(250)]
    lite.api.state.events["chariot"] = {n: {"body": body} for n, body in enumerate(bodies)}  # listed by id
    lite.cli("chariot", "backfill")
    assert lite.sql("SELECT key FROM events ORDER BY due_at, id") == [(body["id"],) for body in reversed(bodies)]


def test_a_rotation_leaves_off_what_was_switched_off_on_purpose(lite):
    lite.cli("chariot", "subscribe", URL)
    off, failing, *_ = live_ones(lite)
    off["status"], failing["status"] = "disabled", "requires_attention"
    lite.configure(CHARIOT_SECRET="new", CHARIOT_SECRET_PREVIOUS=secret_of("chariotdefault"))
    assert (
        f"Left switched off, with the old secret: {off['category']}"
        in lite.cli("chariot", "subscribe", URL, "--rotate").stdout
    )
    assert [item["status"] for item in live_ones(lite)] == ["disabled", "active", "active", "active"]


def test_unsubscribe_can_drop_one_category(lite):
    lite.cli("chariot", "subscribe", URL)
    lite.cli("chariot", "unsubscribe", URL, "--event", "grant.updated", "--yes")
    assert {item["category"] for item in live_ones(lite)} == set(CATEGORIES[:4]) - {"grant.updated"}
    assert "for that event" in lite.cli("chariot", "unsubscribe", URL, "--event", "grant.updated").stdout


@pytest.mark.parametrize("pattern", ["*", "*grant.*"])
def test_unsubscribe_takes_a_wildcard(lite, pattern):
    lite.cli("chariot", "subscribe", URL)
    lite.cli("chariot", "unsubscribe", URL, "--event", pattern, "--yes")
    assert live_ones(lite) == []


@pytest.mark.parametrize("options", [[], ["--event", "grant.created"]])
def test_a_rotation_with_nothing_to_rotate_fails(lite, options):
    lite.configure(CHARIOT_SECRET="new", CHARIOT_SECRET_PREVIOUS="old")
    result = lite.cli("chariot", "subscribe", URL, "--rotate", *options)
    assert (result.exit_code, writes(lite)) == (1, [])
    assert f"Nothing is subscribed to {URL}" in result.stderr


def rotate_past_one_that_is_off(stack):
    """Return the subscription that is left on the old secret."""
    stack.cli("chariot", "subscribe", URL)
    off = live_ones(stack)[0]
    off["status"] = "disabled"
    stack.configure(CHARIOT_SECRET="new", CHARIOT_SECRET_PREVIOUS=secret_of("chariotdefault"))
    stack.cli("chariot", "subscribe", URL, "--rotate")
    return off


def test_during_a_rotation_one_that_was_left_off_is_made_again_with_the_new_secret(lite):
    off = rotate_past_one_that_is_off(lite)
    lite.cli("chariot", "subscribe", URL)
    assert off["status"] == "deleted"
    asked = lite.api.state.received[-1]["event_subscriptions"]
    assert (asked["category"], asked["signing_secret"]) == (off["category"], "new")
    assert [item["status"] for item in live_ones(lite)] == ["active"] * 4


def test_after_a_rotation_one_that_was_left_off_is_switched_on_with_a_warning(lite):
    off = rotate_past_one_that_is_off(lite)
    lite.configure(CHARIOT_SECRET_PREVIOUS=None)
    said = lite.cli("chariot", "subscribe", URL).stdout
    assert off["status"] == "active"
    assert f"Warning: {off['category']} keeps the secret that it was made with" in said


def test_subscribe_does_not_say_that_there_is_nothing_to_add_when_it_adds(lite):
    said = lite.cli("chariot", "subscribe", URL).stdout
    assert said.count("Add: ") == 4
    assert "nothing to add" not in said


def test_a_deleted_donation_loses_its_copy_though_no_call_is_made(stack):
    def work_with(type, needs):
        testing.deliver(stack.app, chariot, sandbox.sample(chariot, type, about=1))
        with patch.object(handlers, "_registered", []):
            on("chariot", "donation.updated", needs=needs)(lambda event: None)
            testing.work(stack.app)
        return stack.stored("donation", "donation_1", "chariot")

    stack.configure(CHARIOT_PREFETCH=0)
    assert work_with("donation.updated", ["donation"])
    assert work_with("donation.deleted", []) is None
    assert len(stack.api.calls) == 1
    assert work_with("donation.updated", ["donation"])  # It was only merged, so it can be stored again.


def test_a_merged_donation_keeps_its_copy(live):
    live.handled(sandbox.sample(chariot, "donation.deleted", about=1), "chariot")
    assert live.stored("donation", "donation_1", "chariot")
