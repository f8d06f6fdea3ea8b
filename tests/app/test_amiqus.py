"""Amiqus's keys, fetching, erasure, commands and backfill."""

import json
import uuid
from datetime import timedelta

import pytest

from app.providers import amiqus
from app.providers.amiqus.sandbox import PDF
from tests.app.stack import with_real_processes
from tests.support.stack import PASSWORD, ROOT, secret_of, source_settings
from webhook_receiver import sandbox
from webhook_receiver.lib import times

URL = "https://example.org/webhooks/amiqus"


def event(alias, data, seconds_ago=0):
    return {**sandbox.sample(amiqus, alias, times.now() - timedelta(seconds=seconds_ago)), "data": data}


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
    body = sandbox.sample(amiqus)
    respaced = json.dumps(dict(reversed(body.items())), indent=3).encode()
    assert [lite.post(each, "amiqus").json["accepted"] for each in (body, respaced)] == [1, 0]
    other = {"uuid": "u-1", "event": "client.created", "sent_at": times.iso(times.now()), "data": None}
    assert [lite.post({**other, "n": n}, "amiqus").json["accepted"] for n in (1, 2)] == [1, 0]
    assert (lite.events()[1]["key"], lite.events()[1]["type"]) == ("u-1", "client.created")
    assert lite.post(body, "amiqus", headers={"X-AQID-Signature": "AAAA"}).status_code == 404


def test_team_id_picks_the_source_of_that_name(lite):
    lite.configure(**source_settings(amiqus, lite.api.url, "12345"))
    for team, source in (("12345", "12345"), ("999", "default")):
        _, body, headers = lite.signed(sandbox.sample(amiqus), "amiqus", source)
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
    assert [r.type for r in lite.handled(sandbox.sample(amiqus, "record.finished"), "amiqus")["resources"]] == [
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


def test_the_pages_rotation_keeps_what_the_old_webhook_missed_and_prints_a_new_secret(lite):
    lite.cli("amiqus", "subscribe", URL)
    old = lite.api.state.subscriptions["amiqus"][0]["secret"]
    lite.configure(AMIQUS_SECRET=old)
    lite.api.state.events["amiqus"] = {0: {"body": sandbox.sample(amiqus), "status": 503}}
    section = (ROOT / "docs/providers/amiqus.md").read_text().partition("## Rotating the secret")[2]
    for command in section.split("```")[1].removeprefix("sh").split("&&"):
        result = lite.cli(*command.split()[1:])
        assert result.exit_code == 0
    (hook,) = lite.api.state.subscriptions["amiqus"]
    assert hook["secret"] != old and f"AMIQUS_SECRET={hook['secret']}" in result.stdout
    assert len(lite.events()) == 1


def test_subscribe_says_which_events_it_drops(lite):
    lite.cli("amiqus", "subscribe", URL, "--event", "client.deleted", "--event", "record.finished")
    said = lite.cli("amiqus", "subscribe", URL, "--event", "record.finished", "--event", "case.*").stdout
    assert f"Change: {URL} adds case.*; drops client.deleted" in said


def test_a_form_is_known_by_its_reference(live):
    live.api.answer("/forms/", {"id": 1}, 200)
    failed = live.handled(event("form.sent", {"form": {"reference": "f"}, "client": {"id": 1}}), "amiqus")
    assert "it has no reference" in failed["error"]


@with_real_processes
def test_rqs_own_worker_waits_out_the_second_too(lite):
    lite.post(sandbox.sample(amiqus), "amiqus")
    lite.run_rqs_own_worker("amiqus")
    assert len(lite.effects()) == 1


def test_erasing_a_client_takes_their_records_cases_forms_and_pdfs(live):
    for about in (7, 8):
        for type in ("record.finished", "form.submitted"):
            live.post(sandbox.sample(amiqus, type, about=about), "amiqus")
    live.post(event("record.reviewed", {"record": {"id": 7}}), "amiqus")  # only its stored copy says whose it is
    live.post(event("case.updated", {"case": {"id": 70}, "client": {"id": 9}}), "amiqus")
    live.settle()
    assert live.cli("erase", "amiqus", "clients", 7).exit_code == 2
    live.cli("erase", "amiqus", "client", 7, "--yes")
    assert [e["subject"] for e in live.events()] == ["8", "8", "9"]
    left = live.sql("SELECT id FROM resources WHERE data IS NOT NULL OR file IS NOT NULL")
    assert {id for (id,) in left} == {"8", "9", "70", str(uuid.UUID(int=8))}


def logged(stack, *entries, **hook):
    stack.api.state.subscriptions["amiqus"].append({"id": 1, "secret": secret_of("amiqusdefault"), **hook})
    stack.api.state.events["amiqus"] = dict(enumerate(entries))


@pytest.mark.parametrize("backfill_first", [True, False])
@pytest.mark.parametrize("known_by", ["delivery id", "body"])
def test_a_backfill_and_amiquss_own_retry_are_one_event(stack, backfill_first, known_by):
    body, headers = sandbox.sample(amiqus), {"X-AQID-Delivery-Id": "d1"}
    logged(stack, {"body": body, "status": 503, "headers": headers}, **(body["webhook"] if known_by == "body" else {}))
    steps = [
        lambda: stack.cli("amiqus", "backfill"),
        lambda: stack.post(body, "amiqus", headers=headers if known_by != "body" else None),
    ]
    for step in steps if backfill_first else reversed(steps):
        step()
    (stored,) = stack.events()
    assert (stored["payload"]["trigger"], stored["payload"]["data"]) == (body["trigger"], body["data"])
    assert stack.post(sandbox.sample(amiqus), "amiqus", headers=headers).json["accepted"] == 1  # other data


def test_after_a_restore_backfill_takes_everything_since_a_time(lite):
    bodies = [sandbox.sample(amiqus, at=times.now() - timedelta(hours=hours)) for hours in (30, 10, 5)]
    logged(lite, *({"body": body, "status": 200} for body in bodies), **bodies[0]["webhook"])
    lite.post(bodies[1], "amiqus")
    assert lite.cli("amiqus", "backfill").stdout == "0 added, 0 already stored.\n"
    assert lite.cli("amiqus", "backfill", "--since", "24h").stdout == "1 added, 1 already stored.\n"
    assert [e["payload"] for e in lite.events()] == bodies[1:]


def test_backfill_takes_only_what_was_never_answered_2xx(stack):
    assert stack.cli("amiqus", "backfill").exit_code == 1  # no webhook has our secret
    stack.api.state.subscriptions["amiqus"] += [
        {"id": 1, "secret": "another"},
        {"id": 2, "secret": secret_of("amiqusdefault")},
    ]
    log = [{"body": sandbox.sample(amiqus), "status": (200, 503, None)[n % 3]} for n in range(150)]
    log.append({"body": sandbox.sample(amiqus, at=times.now() - timedelta(days=60)), "status": 500})
    stack.api.state.events["amiqus"] = dict(enumerate(log))
    log[1]["headers"] = {"X-AQID-Delivery-Id": "stored, but answered too late"}
    stack.post(log[1]["body"], "amiqus", headers=log[1]["headers"])
    assert stack.cli("amiqus", "backfill").stdout == "99 added, 0 already stored, 1 older than retention.\n"
    assert stack.cli("amiqus", "backfill").stdout.startswith("0 added, 99 already")
    assert stack.api.paths("webhooks/1/") == []


def test_backfill_hands_over_the_oldest_first_across_pages(lite):
    start = times.now() - timedelta(days=1)
    bodies = [sandbox.sample(amiqus, at=start + timedelta(minutes=n // 2), about=n + 1) for n in range(150)]
    logged(lite, *({"body": body, "status": 503} for body in bodies))
    lite.cli("amiqus", "backfill")
    assert lite.sql("SELECT subject FROM events ORDER BY due_at, id") == [(str(n + 1),) for n in range(150)]


def test_backfill_orders_the_events_of_one_second_by_the_logs_ids(lite):
    at = times.now() - timedelta(hours=1)
    logged(lite)
    entries = [
        {"id": id, "request": {"body": sandbox.sample(amiqus, at=at, about=id)}, "response": {"status_code": "503"}}
        for id in (9, 11, 10)
    ]
    lite.api.answer("/deliveries", {"data": entries}, 200)
    lite.cli("amiqus", "backfill")
    assert lite.sql("SELECT subject FROM events ORDER BY due_at, id") == [("9",), ("10",), ("11",)]


@pytest.mark.parametrize("events_are_pruned", [False, True])
@pytest.mark.parametrize("sought", [["record", "1"], ["--containing", "only in the record"]])
def test_erasing_a_record_takes_its_pdf_and_no_other(live, sought, events_are_pruned):
    live.api.answer("/records/1/download", PDF, 200)
    live.api.answer("/records/1", {"id": 1, "client": 2, "note": "only in the record"}, 200)
    for record, client in ((1, 2), (2, 3)):
        live.handled(event("record.finished", {"record": {"id": record}, "client": {"id": client}}), "amiqus")
    assert live.count("resources", "file IS NOT NULL") == 2
    if events_are_pruned:
        live.sql("DELETE FROM events")
    said = live.cli("erase", "amiqus", *sought, "--yes").stdout
    assert live.sql("SELECT id FROM resources WHERE file IS NOT NULL") == [("2",)]
    assert "record_pdf 1" in said


def test_a_pdf_that_an_earlier_erasure_left_behind_is_found(live):
    live.handled(sandbox.sample(amiqus, "record.finished", about=1), "amiqus")
    live.sql("DELETE FROM events")
    live.sql("UPDATE resources SET data = NULL, id = '' WHERE type = 'record'")
    live.cli("erase", "amiqus", "record", 1, "--yes")
    assert live.count("resources", "file IS NOT NULL") == 0
