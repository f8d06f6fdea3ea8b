"""Finding one person's events, and erasing them."""

import json
import re
from itertools import count
from unittest.mock import patch
from urllib.parse import quote

import click
import pytest
import sqlalchemy as sa

from tests.support.handlers import event
from tests.support.providers import orders
from tests.support.servers import wait_for
from tests.support.stack import Stack
from tests.support.tables import resources
from webhook_receiver import handlers, on, testing
from webhook_receiver.lib import times
from webhook_receiver.store.resources import Name

OLD = "2020-01-01T00:00:00Z"
NOTE = {
    "provider": "acme",
    "source": "default",
    "type": "note",
    "id": "n",
    "key": Name("acme", "default", "note", "n").key,
}


def everything(stack):
    tables = ("events", "resources", "event_resources", "rejections")
    rows = [row for table in tables for row in stack.sql(f"SELECT * FROM {table}")]
    return " ".join(str(bytes(value) if isinstance(value, memoryview) else value) for row in rows for value in row)


def erase(stack, id="7", **options):
    return stack.cli("erase", "acme", "thing", id, *([] if options else ["--yes"]), **options)


def test_resource_finds_the_events_that_name_it_and_a_prompt_shows_what_find_matched(stack):
    worker = stack.start_worker()
    stack.post([event(thing="7"), event(part="7"), event(id="7"), event(thing="1", shared="7")])
    stack.post(event(type="delete", thing="7"))
    stack.settle()
    worker.kill()
    stack.post([event(thing="2", shared="7"), event(thing="77")])  # not fetched yet; the second has the id 7
    assert [e["id"] for e in stack.events(resource="thing:7")] == [1, 4, 5, 6]
    assert [row["id"] for row in stack.cli("events", "list", "--resource", "part:7", "--json").rows] == [2]
    assert stack.page("events?resource=thing:7").count('class="muted">#') == 4
    for prompt in (
        stack.cli("events", "discard", "--find", "7", input="n").output,
        stack.page("events/discard?find=7"),
    ):
        assert all(text in prompt for text in ("thing 7", "part 7", "its key", "its id"))
    assert stack.cli("events", "discard", "--resource", "7", "--yes").exit_code == 2
    stack.cli("events", "discard", "--resource", "thing:7", "--yes")
    assert [e["id"] for e in stack.events()] == [2, 3, 7]


def test_erase_shows_asks_and_takes_all_that_is_theirs_and_nothing_else(stack, caplog):
    stack.api.otherwise = lambda id: {"7": {"name": "Zelda"}, "p": {"of": "7", "note": "Zelda's"}}.get(id, {"id": id})
    worker = stack.start_worker()
    theirs = [
        event(thing="7", name="Zelda"),
        event(part="p", name="Zelda"),
        event(thing="7", do="raise", message="Zelda"),
    ]
    stack.post([*theirs, event(id="7", thing="8", name="Other"), event(part="7")])
    stack.post(event(thing="7"), name="other")
    stack.settle()
    worker.kill()
    stack.sql("UPDATE resources SET data = '{}' WHERE source = 'other' OR (type = 'part' AND id = '7')")
    waiting = event(thing="9", shared="7", name="Zelda")
    stack.post(waiting)
    stack.post([event(thing="7", name="Zelda", at=OLD), event(id="stale mate", thing="8", at=OLD)])
    stack.post(event(part="p", name="Zelda"), headers={"X-Acme-Signature": "00"})
    stack.post(b'{"thing": "7", "cut short')
    stack.sql("DELETE FROM effects")  # the handler's own table
    before = everything(stack)

    declined = erase(stack, input="n")
    assert declined.exit_code == 1 and everything(stack) == before
    shown = ("thing 7", "part p", "4 events (2 done, 1 failed, 1 pending)", "refusal 1, except its 1 other event")
    assert all(text in declined.stdout for text in shown)
    said = erase(stack).stdout
    assert all(text in said for text in ("own tables, and your backups", "so they stay: 3", "--source for: other"))
    assert "Zelda" not in everything(stack) and [e["id"] for e in stack.events()] == [4, 5, 6]
    assert (stack.stored("thing", "8"), stack.stored("part", "7")) == ({"id": "8"}, {})
    assert "erase source=acme/default type=thing resources=2 events=4 refusals=2" in caplog.messages
    if not stack.env["DATABASE_URL"]:
        assert not any(b"Zelda" in file.read_bytes() for file in (stack.folder / "instance").glob("receiver.db*"))

    assert stack.post([*theirs, waiting]).json["duplicates"] == 4
    assert stack.cli("refusals", "retry", 1, "--ignore-age").exit_code == 0
    assert stack.events()[-1]["key"] == "stale mate"
    assert "Nothing is stored about thing 7" in erase(stack).stdout
    assert "(erased)" in stack.page("refusals/2")


def test_what_arrives_during_the_question_goes_too_and_an_unreadable_item_is_pointed_out(lite, monkeypatch):
    lite.post(event(thing="7"))
    lite.post([event(thing="8"), event(thing="7", n=float("nan"))])
    monkeypatch.setattr(click, "confirm", lambda *_, **__: lite.post(event(thing="7")))
    assert "so they stay: 1" in erase(lite, input="").stdout
    assert [e["subject"] for e in lite.events()] == ["8"]


def test_a_batch_that_no_secret_verified_is_not_made_admissible_by_an_erasure(lite):
    lite.post([event(thing="7"), event(id="forged", thing="8")], headers={"X-Acme-Signature": "00"})
    wait_for(lambda: lite.count("rejections"))
    assert "No secret verifies it yet" in erase(lite).stdout
    assert [item["id"] for item in json.loads(lite.sql("SELECT body FROM rejections")[0][0])] == ["forged"]
    assert (lite.cli("refusals", "retry", "--all").exit_code, lite.events()) == (1, [])


def test_a_fetch_that_is_under_way_does_not_bring_it_back_and_a_new_event_does(stack):
    gates = [stack.api.hang("7", {"name": "Zelda"}), stack.api.hang("p", {"of": "7", "name": "Zelda"})]
    stack.start_worker()
    stack.post(
        [event(thing="7", do="pause"), event(part="p", do="nothing")]
    )  # that the part is theirs is not known yet
    wait_for(lambda: len(stack.api.calls) == 2)
    erase(stack)
    for gate in gates:
        gate.set()
    stack.settle()
    assert "Zelda" not in everything(stack) and not list(stack.folder.glob("waiting-*"))  # its handler never began
    stack.handled(event(thing="7"))
    assert stack.effects()[0]["resources"] == {"thing": {"id": "7"}} and stack.stored("thing", "7")


def test_an_erasure_that_is_interrupted_at_any_write_finds_the_rest_when_repeated(stack):
    def ctrl_c(connection, cursor, sql, *_):
        if re.match("INSERT|UPDATE|DELETE", sql) and next(writes) == stop_at:
            raise KeyboardInterrupt

    with stack.app.app_context():
        engine = stack.db.engine
    for stop_at in range(100):
        stack.post([event(thing="7", keeps=["n"], name="Zelda"), event(thing="7", name="Zelda", at=OLD)])
        stack.sql("DELETE FROM resources")
        stack.sql(
            sa.insert(resources).values(**NOTE, data={"name": "Zelda"}, as_of=times.now(), touched_at=times.now())
        )
        writes = count()
        sa.event.listen(engine, "after_cursor_execute", ctrl_c)
        interrupted = erase(stack).exit_code == 1
        sa.event.remove(engine, "after_cursor_execute", ctrl_c)
        erase(stack)
        assert "Zelda" not in everything(stack), stop_at
        if not interrupted:
            break
    assert stop_at > 5 and not interrupted


@pytest.mark.parametrize("stack", ["postgresql"], indirect=True)
def test_an_erasure_of_more_resources_than_one_statement_can_name(stack):
    stack.post(event(thing="7", notes=66_000))
    last = Name("acme", "default", "note", "65999")
    row = {**NOTE, "key": last.key, "data": {"name": "Zelda"}, "as_of": times.now(), "touched_at": times.now()}
    stack.sql(sa.insert(resources).values(row))
    assert "Erased." in erase(stack).stdout and not stack.count("resources", "data IS NOT NULL")


def test_containing_finds_text_wherever_and_however_it_is_spelt(stack):
    email = "zoë+x@Example.org"
    stack.api.otherwise = lambda id: {"7": {"to": [{"email": email}]}, "p": {"of": "7"}}.get(id, {"id": id})
    worker = stack.start_worker()
    stack.post([event(id="names it", thing="7", part="p"), event(id="other", thing="8"), event(id=email)])
    stack.post(json.dumps(event(note=f"To {email.upper()}.")).replace("@", "\\u0040").encode("utf-16"))
    stack.settle()
    worker.kill()
    stack.post([event(note=email, at=OLD), event(id="stale mate", at=OLD)])
    stack.post(f'{{"cut short": "{quote(email)}'.encode())
    stack.sql("DELETE FROM effects")
    before, words = everything(stack), ["erase", "acme", "--containing", "ZOË+x@example.ORG"]
    declined = stack.cli(*words, input="n")
    assert declined.exit_code == 1 and everything(stack) == before
    assert all(text in declined.stdout for text in ("thing 7", "part p", "2 events", "refusal 1, except", "refusal 2"))
    assert "Erased." in stack.cli(*words, "--yes").stdout
    assert "example.org" not in everything(stack).lower() and "stale mate" in everything(stack)
    assert ([e["key"] for e in stack.events()], stack.stored("thing", "8")) == (["names it", "other"], {"id": "8"})
    assert stack.post(event(id=email)).json["duplicates"] == 1
    assert "Nothing is stored" in stack.cli(*words, "--yes").stdout
    for wrong in (["--containing", " "], ["thing", "7", "--containing", email], ["thing"]):
        assert stack.cli("erase", "acme", *wrong, "--yes").exit_code == 2


class OrdersStack(Stack):
    providers = [orders]


@pytest.mark.parametrize("stack_class", [OrdersStack], ids=["orders"])
@pytest.mark.parametrize("sought", [["order", "1"], ["--containing", "zelda"]], ids=["id", "text"])
@pytest.mark.parametrize("events_are_pruned", [False, True])
def test_what_is_reached_through_a_resource_goes_with_it(stack, sought, events_are_pruned):
    replies = {
        "order-1": {"name": "Zelda", "invoiceId": 2, "sent_with": 9},
        "order-2": {"name": "Other", "invoiceId": 1, "sent_with": 9},
        "pdf": b"%PDF-1.4",
    }
    stack.api.otherwise = lambda id: replies.get(id, {"id": id})
    stack.configure(ORDERS_API_URL=f"{stack.api.url}/acme", ORDERS_API_TOKEN="a token")
    for id in "12":
        stack.post({"id": id, "order": id}, "orders")
    with patch.object(handlers, "_registered", []):
        on("orders", "*")(lambda event: None)
        testing.work(stack.app)
    assert stack.count("resources", "data IS NOT NULL") == 7
    if events_are_pruned:
        stack.sql("DELETE FROM events WHERE subject = '1'")

    for _ in range(2):  # The second time, no copy of order 1 says that invoice 1 is not its own.
        stack.cli("erase", "orders", *sought, "--yes")
    left = set(map(tuple, stack.sql("SELECT type, id FROM resources WHERE data IS NOT NULL")))
    expected = {("order", "2"), ("invoice", "1"), ("invoice_pdf", "1")}
    if events_are_pruned:  # Only its event showed that the courier was reached through order 1.
        expected.add(("courier", "9"))
    assert left == expected
    assert "2" in [each["subject"] for each in stack.events()]
