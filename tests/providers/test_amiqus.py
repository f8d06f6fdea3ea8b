import json
from datetime import timedelta

import pytest

from app import sandbox
from app.lib import times
from app.sandbox.amiqus import PDF
from tests.support.stack import PASSWORD, secret_of, source_settings

URL = "https://example.org/webhooks/amiqus"


def event(alias, data, seconds_ago=0):
    return {**sandbox.sample("amiqus", alias, times.now() - timedelta(seconds=seconds_ago)), "data": data}


def test_what_is_fetched_and_that_it_waits_a_second(live):
    elsewhere = {"show": "http://127.0.0.1:9/not-followed"}
    bodies = [
        event("case.approved", {"case": {"id": 1, **elsewhere}, "client": {"id": 2, **elsewhere}}),
        event("record.created", {"record": {"id": 3, "type": "organisation"}, "organisation": {"id": 4}}),
        event("form.sent", {"form": {"reference": "f"}, "client": {"id": 5}, "record": {"id": 6}, "case": None}),
        event("record.updated", {"record": {"id": 7}, "case": {"id": None, "show": None}}),
        event("ping", ["ping"]),
    ]
    before = times.now().timestamp()
    for body in bodies:
        live.post(body, "amiqus")
    live.settle()
    paths = ["cases/1", "clients/2", "organisations/4", "clients/5", "clients/5/forms/f", "records/6", "records/7"]
    assert sorted(live.api.paths()) == sorted(f"/amiqus/api/v2/{path}" for path in paths)
    assert len(live.effects()) == 5 and min(call.at for call in live.api.calls) >= before + 1


def test_the_key_is_the_parsed_body_or_the_other_shapes_uuid(lite):
    body = sandbox.sample("amiqus")
    respaced = json.dumps(dict(reversed(body.items())), indent=3).encode()
    assert [lite.post(each, "amiqus").json["accepted"] for each in (body, respaced)] == [1, 0]
    other = {"uuid": "u-1", "event": "client.created", "sent_at": times.iso(times.now()), "data": None}
    assert [lite.post({**other, "n": n}, "amiqus").json["accepted"] for n in (1, 2)] == [1, 0]
    assert (lite.events()[1]["key"], lite.events()[1]["type"]) == ("u-1", "client.created")
    assert lite.post(body, "amiqus", headers={"X-AQID-Signature": "AAAA"}).status_code == 404


def test_team_id_picks_the_source_of_that_name(lite):
    lite.configure(**source_settings("amiqus", lite.api.url, "12345"))
    for team, source in (("12345", "12345"), ("999", "default")):
        _, body, headers = lite.signed(sandbox.sample("amiqus"), "amiqus", source)
        assert lite.client.post(f"/webhooks/amiqus?team_id={team}", data=body, headers=headers).status_code == 200
        assert lite.events()[-1]["source"] == source


@pytest.mark.parametrize("names_its_client", [True, False])
def test_the_pdf_is_kept_downloadable_and_erased_with_its_client(live, names_its_client):
    data = {"record": {"id": 8}, **({"client": {"id": 8}} if names_its_client else {})}
    finished = live.handled(event("record.finished", data, 20), "amiqus")
    link = f"/dashboard/events/{finished['id']}/files/{finished['resources'][-1].key}"
    assert live.client.get(link, auth=("admin", PASSWORD)).data == PDF
    assert live.client.get(link).status_code == 302
    assert live.effects()[0]["files"] == [len(PDF)] and len(live.api.paths("records/8")) == 2

    live.api.calls.clear()
    live.handled(event("client.deleted", {"client": {"id": 8}}), "amiqus")
    assert live.api.calls == []
    assert live.client.get(link, auth=("admin", PASSWORD)).status_code == 404
    assert live.handled(event("record.finished", data, 10), "amiqus")["state"] == "done"  # a late one
    assert live.count("resources", "data IS NOT NULL OR file IS NOT NULL") == 0


def test_the_pdf_is_off_by_default(lite):
    lite.configure(AMIQUS_DOWNLOAD_PDF=None)
    lite.start_worker()
    assert [r.type for r in lite.handled(sandbox.sample("amiqus", "record.finished"), "amiqus")["resources"]] == [
        "client",
        "case",
        "record",
    ]


def test_a_deleted_form_is_erased(live):
    form = {"form": {"reference": "f"}}
    live.handled(event("form.updated", {**form, "client": {"id": 1}}), "amiqus")
    assert live.stored("form", "f", "amiqus")
    live.handled(event("form.deleted", form), "amiqus")
    assert (live.stored("form", "f", "amiqus"), live.stored("client", "1", "amiqus")["id"]) == (None, 1)


def test_subscribe_prints_amiquss_secret_and_switches_a_webhook_back_on(lite):
    lite.configure(AMIQUS_SECRET=None)
    first = lite.cli("amiqus", "subscribe", URL, "--event", "record.*").stdout
    (hook,) = lite.api.state.subscriptions["amiqus"]
    assert f"AMIQUS_SECRET={hook['secret']}" in first
    lite.configure(AMIQUS_SECRET=hook["secret"])
    hook["is_enabled"] = False
    outputs = lite.cli("amiqus", "subscribe", URL).stdout + lite.cli("amiqus", "subscriptions").stdout
    assert lite.api.state.subscriptions["amiqus"] == [{**hook, "is_enabled": True, "events": ["record.*"]}]
    assert URL in outputs and hook["secret"] not in outputs


def test_backfill_takes_only_what_was_never_answered_2xx(stack):
    assert stack.cli("amiqus", "backfill").exit_code == 1  # no webhook has our secret
    stack.api.state.subscriptions["amiqus"] += [
        {"id": 1, "secret": "another"},
        {"id": 2, "secret": secret_of("amiqusdefault")},
    ]
    log = [{"body": sandbox.sample("amiqus"), "status": (200, 503, None)[n % 3]} for n in range(150)]
    log.append({"body": sandbox.sample("amiqus", at=times.now() - timedelta(days=60)), "status": 500})
    stack.api.state.events["amiqus"] = dict(enumerate(log))
    log[1]["headers"] = {"X-AQID-Delivery-Id": "stored, but answered too late"}
    stack.post(log[1]["body"], "amiqus", headers=log[1]["headers"])
    assert stack.cli("amiqus", "backfill").stdout == "99 added, 0 already stored, 1 older than retention.\n"
    assert stack.cli("amiqus", "backfill").stdout.startswith("0 added, 99 already")
    assert stack.api.paths("webhooks/1/") == []
