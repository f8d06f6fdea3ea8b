"""Chameleon's fetching, its commands, and sending data to it."""

import logging

import pytest

from app.providers import chameleon
from tests.app.stack import with_real_processes
from tests.support.stack import TOKEN
from webhook_receiver import Api, Paused, sandbox

URL = "https://example.org/webhooks/chameleon"


@pytest.mark.parametrize(
    ("type", "resources"),
    [
        ("response.finished", ["profile", "company", "survey", "response"]),
        ("tour.started", ["profile", "company", "tour"]),
        ("embed.button.clicked", ["profile", "company", "embed"]),
        ("alert.triggered", ["alert_group"]),
        ("helpbar.search", ["profile", "company"]),
        ("demo.finished", []),
        ("ping", []),
    ],
)
def test_what_is_fetched(live, type, resources):
    body = sandbox.sample(chameleon, type)
    done = live.handled(body, "chameleon")
    assert [resource.type for resource in done["resources"]] == resources
    assert all("id" in resource.data for resource in done["resources"])  # no wrapper
    assert [call.headers["X-Account-Secret"] for call in live.api.calls] == [TOKEN] * len(set(resources) - {"response"})


@with_real_processes
def test_needing_the_company_implies_the_profile_and_a_company_that_is_gone_is_none(lite):
    lite.use_handlers('on("chameleon", needs=["company", "compnay"])(record)')
    lite.start_worker()
    assert "needs 'compnay', which is not among" in lite.log
    lite.handled(sandbox.sample(chameleon, "tour.started"), "chameleon")
    lite.api.answer("/companies/", {}, 404)
    lite.handled(sandbox.sample(chameleon, "tour.started"), "chameleon")
    assert [sorted(seen["resources"]) for seen in lite.effects()] == [["company", "profile"], ["profile"]]


def test_erasing_a_profile_takes_its_survey_answers(live):
    done = live.handled(sandbox.sample(chameleon, "response.finished"), "chameleon")
    live.cli("erase", "chameleon", "profile", done["subject"], "--yes")
    assert live.sql("SELECT type FROM resources WHERE data IS NOT NULL") == [("survey",)]


@pytest.mark.parametrize("events_are_pruned", [False, True])
def test_erasing_a_profile_takes_its_companys_copy_and_no_colleagues_event(live, events_are_pruned):
    ada, bo = (f"{about:024x}" for about in (1, 2))
    for id in (ada, bo):
        live.api.answer(f"/profiles/{id}", {"profile": {"id": id, "company_id": "shared"}}, 200)
    live.handled(sandbox.sample(chameleon, "tour.started", about=1), "chameleon")
    if events_are_pruned:
        live.sql("DELETE FROM events")
    live.handled(sandbox.sample(chameleon, "tour.started", about=2), "chameleon")
    live.post(sandbox.sample(chameleon, "tour.completed", about=2), "chameleon")
    assert live.stored("company", "shared", "chameleon")
    live.cli("erase", "chameleon", "profile", ada, "--yes")
    assert [each["subject"] for each in live.events()] == [bo, bo]
    assert live.stored("company", "shared", "chameleon") is None
    live.settle()
    assert live.effects()[-1]["resources"]["company"]["id"] == "shared"


def test_the_bodys_id_is_the_key_and_not_the_unsigned_header(live):
    body = sandbox.sample(chameleon, "ping")
    answers = [live.post(body, "chameleon", headers={"X-Chameleon-Id": id}).json["accepted"] for id in "ab"]
    assert answers == [1, 0]
    assert live.post(body, "chameleon", headers={"X-Chameleon-Signature": "0"}).status_code == 400
    live.settle()


def test_its_own_rate_limit_header_is_read(lite):
    lite.api.fail("chameleon", 429)
    source = lite.source("chameleon")
    with lite.app.app_context(), pytest.raises(Paused) as paused:
        Api(chameleon.provider, source).json("GET", source.api_url + "/")
    assert paused.value.seconds == 8


def test_data_goes_in_with_the_secret_in_a_header_and_a_warning_for_long_values(lite, caplog):
    profile = {"uid": "7", "fits": "é" * 384, "notes": ["short", {"long": "é" * 385}]}
    with lite.app.app_context(), caplog.at_level(logging.WARNING, "receiver"):
        assert "id" in chameleon.send("profiles", profile)["profile"]
        assert "id" in chameleon.send("companies", {"uid": "8"})["company"]
        assert "id" in chameleon.send("events", {"uid": "7", "name": "Gave"})["event"]
    assert lite.api.state.received[0] == {"profiles": profile}
    assert lite.api.paths() == [f"/chameleon/v3/observe/hooks/{hook}" for hook in ("profiles", "companies", "events")]
    assert [message.split()[1] for message in caplog.messages] == ["property=notes.1.long"]


def test_subscribing_twice_makes_one_webhook(lite):
    lite.configure(CHAMELEON_SECRET=None)
    outputs = [lite.cli("chameleon", "subscribe", "https://example.org", "--event", "ping").stdout for _ in range(2)]
    assert [hook["uid"] for hook in lite.api.state.subscriptions["chameleon"]] == [URL]
    assert "CHAMELEON_SECRET=" in outputs[0] and "Already subscribed" in outputs[1]
    assert URL in lite.cli("chameleon", "subscriptions").stdout
    refused = lite.cli("chameleon", "subscribe", "http://example.org")
    assert refused.exit_code == 1 and "422" in refused.stderr and "https" in refused.stderr
