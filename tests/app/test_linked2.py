"""Linked2's pipelines: keys, duplicates, JSON:API resources, deletes and test mode."""

import base64
import hmac
import json
from datetime import timedelta

import pytest
import sqlalchemy as sa

from app import create_app
from app.providers import linked2
from tests.support.stack import PASSWORD, secret_of
from tests.support.tables import events, refusals
from webhook_receiver import SettingError, sandbox
from webhook_receiver.lib import text, times
from webhook_receiver.lib.env import read_file


def digest(key, body):
    return base64.b64encode(hmac.digest(key, body, "sha256")).decode()


def test_both_readings_of_the_key_verify_and_decoding_is_strict(lite):
    secret = secret_of("linked2default")
    for number, key in enumerate((base64.b64decode(secret), secret.encode())):
        headers = {"X-shop-Hmac-Sha256": digest(key, b"%d" % number)}
        assert lite.post(b"%d" % number, "linked2", headers=headers).json["accepted"] == 1
    lite.configure(LINKED2_SECRET="ab!!cd")  # a lenient decoder would make a key of three bytes from this
    assert (
        lite.post(b"1", "linked2", headers={"X-shop-Hmac-Sha256": digest(base64.b64decode("abcd"), b"1")}).status_code
        == 404
    )


def test_any_json_value_is_one_event_typed_by_its_topic(live):
    values = [[1, 2], "text", 0, None, {"data": {"id": "no type"}}]
    for value in values:
        assert live.handled(value, "linked2", type="thing/happened")["resources"] == []
    assert [(seen["type"], seen["payload"]) for seen in live.effects()] == [("thing/happened", v) for v in values]
    answer = live.post({}, "linked2", headers={"X-shop-Topic": None})
    assert (answer.status_code, answer.json["error"]) == (404, "unreadable")


def test_the_same_body_is_new_after_the_window_or_under_another_topic(stack):
    def accepted(topic):
        return stack.post({"name": "A"}, "linked2", type=topic).json["accepted"]

    assert [accepted("a"), accepted("a"), accepted("b")] == [1, 0, 1]
    stack.sql(sa.update(events).values(received_at=times.now() - timedelta(seconds=280)))
    assert accepted("a") == 0
    stack.sql(sa.update(events).values(received_at=times.now() - timedelta(seconds=301)))
    assert [accepted("a"), accepted("a")] == [1, 0]
    stack.configure(LINKED2_DEDUPE_WINDOW=0)
    assert [accepted("a"), accepted("a")] == [1, 1]


def test_a_refusal_that_was_resent_since_is_a_duplicate_when_retried(stack):
    stack.configure(LINKED2_CUSTOMER="ours")
    assert stack.post({"v": 1}, "linked2", headers={"X-shop-customerIdentfier": "theirs"}).status_code == 404
    stack.configure(LINKED2_CUSTOMER="theirs")
    assert stack.post({"v": 1}, "linked2").json["accepted"] == 1
    for table, hours in ((refusals, 2), (events, 1)):
        stack.sql(sa.update(table).values(received_at=times.now() - timedelta(hours=hours)))
    assert "0 accepted, 1 already stored" in stack.cli("refusals", "retry", "--all").stdout


def test_an_id_header_is_the_key_with_no_window(lite):
    lite.configure(LINKED2_ID_HEADER="X-Id")
    assert [lite.post({}, "linked2", headers={"X-Id": id}).json["accepted"] for id in "ab"] == [1, 1]
    lite.sql(sa.update(events).values(received_at=times.now() - timedelta(days=2)))
    assert lite.post({"other": 1}, "linked2", headers={"X-Id": "a"}).json["duplicates"] == 1
    assert lite.post({}, "linked2", headers={"X-Id": None}).json["error"] == "unreadable"


def test_one_id_under_two_topics_is_two_events_and_keys_that_are_stored_still_count(stack):
    def accepted(topic, id):
        return stack.post({}, "linked2", type=topic, headers={"X-Id": id}).json["accepted"]

    stack.configure(LINKED2_ID_HEADER="X-Id")
    assert accepted("a", "old") == 1
    stack.sql(sa.update(events).values(key="old", digest=text.digest("linked2", "default", "old"), other_digest=None))
    assert [accepted(topic, id) for id in ("old", "new") for topic in "abab"] == [0, 1, 0, 0, 1, 1, 0, 0]
    assert [accepted("a:b", "c"), accepted("a", "b:c")] == [1, 1]
    assert len(stack.events(find="new")) == 2


def test_plain_bodies_on_one_topic_are_handled_in_the_order_received(live):
    for number in range(200):
        live.post({"n": number, "data": {"id": number}}, "linked2", type="stock/changed")
    live.settle()
    assert [seen["payload"]["n"] for seen in live.effects()] == list(range(200))


def test_resources_from_a_body_belong_to_that_event_and_a_test_changes_no_stored_copy(stack):
    def order(price):
        return {"type": "orders", "id": "1", "attributes": {"total-price": price}}

    stack.configure(LINKED2_TEST_HEADER="X-Test")
    stack.post({"data": order(42)}, "linked2")
    stack.post({"data": {"type": "notes", "id": "n"}, "included": [{"type": "orders", "id": "1"}]}, "linked2")
    stack.post({"data": order(43)}, "linked2", type="orders/update")
    stack.post({"data": order(0.01)}, "linked2", headers={"X-Test": "true"})
    stack.start_worker()
    stack.settle()
    assert order(42) in [seen["resources"]["orders"] for seen in stack.effects()]
    assert [e["resources"][0].data for e in stack.events()][::3] == [order(42), order(0.01)]
    assert stack.stored("orders", "1", "linked2") == order(43)


@pytest.mark.parametrize("key", [{}, {"LINKED2_ID_HEADER": "X-Id"}], ids=["body", "id"])
def test_an_event_from_test_mode_takes_effect_when_resent_or_replayed_once_that_is_off(lite, key):
    def accepted(name):
        return lite.post({"n": name}, "linked2", headers={"X-Id": name}).json["accepted"]

    lite.configure(LINKED2_TEST_MODE=1, **key)
    worker = lite.start_worker()
    assert [accepted(name) for name in ("resent", "replayed", "resent")] == [1, 1, 0]
    lite.settle()
    worker.kill()
    lite.configure(LINKED2_TEST_MODE=0)
    lite.cli("events", "replay", 2, "--yes")
    assert [accepted(name) for name in ("resent", "replayed", "resent")] == [1, 0, 0]
    lite.start_worker()
    lite.settle()
    assert [seen["payload"]["n"] for seen in lite.effects()] == ["replayed", "resent"]


def test_a_delete_that_came_in_test_mode_erases_the_copy_once_it_is_replayed_for_real(lite):
    order = {"data": {"type": "orders", "id": "1", "attributes": {"total": 5}}}
    worker = lite.start_worker()
    lite.handled(order, "linked2")
    lite.configure(LINKED2_TEST_MODE=1)
    lite.handled(order, "linked2", type="orders/delete")
    assert lite.stored("orders", "1", "linked2")
    worker.kill()

    lite.configure(LINKED2_TEST_MODE=0)
    lite.cli("events", "replay", 2, "--yes")
    lite.start_worker()
    lite.settle()
    assert not lite.stored("orders", "1", "linked2")


def test_erasing_a_customer_takes_the_orders_that_their_events_carried(live):
    for about in (7, 8):
        body = sandbox.sample(linked2, about=about)
        live.handled({"data": {**body["data"], "links": None}}, "linked2")
    live.cli("erase", "linked2", "customers", 7, "--yes")
    assert (len(live.events()), live.sql("SELECT id FROM resources WHERE data IS NOT NULL")) == (1, [("8",)])


def test_the_customer_is_checked_when_both_sides_have_one(lite):
    def error(number, **headers):
        sent = {"X-shop-customerIdentfier": None, **{f"X-shop-{name}": value for name, value in headers.items()}}
        return lite.post(number, "linked2", headers=sent).json.get("error")

    assert error(1, customerIdentfier="anyone") is None
    lite.configure(LINKED2_CUSTOMER="ours")
    assert [error(2), error(3, customerIdentfier="ours"), error(4, customerIdentifier="ours")] == [None] * 3
    assert [error(5, customerIdentfier="theirs"), error(6, customerIdentifier="theirs")] == ["wrong_customer"] * 2


@pytest.mark.parametrize(
    ("preset", "signature", "topic", "customer"),
    [
        ("mystore", "X-no-mystore-hmac-sha256", "X-no-mystore-topic", "X-no-mystore-host"),
        ("shopify", "X-shopify-hmac-sha-256", "X-shopify-topic", "X-shopify-shop-domain"),
        ("shopify", "X-Shopify-Hmac-Sha256", "X-Shopify-Topic", "X-Shopify-Shop-Domain"),
    ],
)
def test_an_onboarded_pipeline_takes_the_guides_headers(lite, tmp_path, preset, signature, topic, customer):
    printed = lite.cli("linked2", "onboard", "--client", preset, "--headers", preset, "--customer", "a.example").stdout
    (tmp_path / "new.env").write_text(printed)
    settings = read_file(tmp_path / "new.env")
    lite.configure(**settings)
    key = base64.b64decode(settings["LINKED2__PIPELINE2__SECRET"])
    url = printed.splitlines()[1].removeprefix(f"# {lite.url}")
    headers = {signature: digest(key, b"{}"), topic: "orders/create", customer: "a.example", "X-shopify-test": "true"}
    assert (
        lite.client.post(url, data=b"{}", headers={**headers, customer: "b.example"}).json["error"] == "wrong_customer"
    )
    assert lite.client.post(url, data=b"{}", headers=headers).json["accepted"] == 1
    assert [(e["source"], e["type"], e["test"]) for e in lite.events()] == [
        ("pipeline2", "orders/create", preset == "shopify")
    ]
    real = lite.client.post(url, data=b"{}", headers={**headers, "X-shopify-test": "false"})
    assert real.json["accepted"] == (preset == "shopify")


@pytest.mark.parametrize(
    "setting", [{"LINKED2_TOPIC_HEADER": "X_Topic"}, {"LINKED2_CLIENT": "my_shop"}, {"LINKED2_ID": ""}]
)
def test_a_name_that_could_never_arrive_stops_start_up(lite, setting):
    with pytest.raises(SettingError, match=next(iter(setting))):
        create_app({**lite.env, **setting})


def test_json_api_resources_come_from_the_body_and_only_a_link_under_the_api_is_followed(live):
    api = live.source("linked2").api_url
    outside = [
        f"{api}x/orders/1",
        f"{api}/../acme/things/1",
        f"{api}/%2e%2e/acme/things/1",
        "//127.0.0.1:9/orders/1",
        "/acme",
    ]
    for number, link in enumerate([*outside, None]):
        order = {"type": "orders", "id": number, "attributes": {"sent": True}, "links": {"self": link}}
        live.handled({"data": order, "included": [{"type": "orders", "id": "related"}]}, "linked2")
        assert live.effects()[-1]["resources"]["orders"] == order
    for topic in ("orders/delete", "order_deleted", "orderDeleted", "ORDER.DELETED"):
        live.handled({"data": {"type": "orders", "id": "8", "links": {"self": "orders/8"}}}, "linked2", type=topic)
    assert live.api.calls == []
    done = live.handled(
        {"data": {"type": "orders", "id": "9"}, "links": {"self": {"href": f"{api}/orders/9"}}}, "linked2"
    )
    assert live.api.paths() == ["/linked2/orders/9"] and "total-price" in done["resources"][0].data["attributes"]


def test_in_test_mode_writes_are_rolled_back_and_the_page_says_which(stack):
    stack.configure(LINKED2_TEST_MODE=1)
    stack.start_worker()
    done = stack.handled(sandbox.sample(linked2) | {"do": "roll back part"}, "linked2")
    assert (done["state"], done["test"], stack.effects()) == ("done", True, [])
    page = stack.client.get(f"/dashboard/events/{done['id']}", auth=("admin", PASSWORD)).text
    assert "rolled back" in page and "INSERT INTO effects" in page


def test_send_tests_a_receiver_elsewhere(lite):
    lite.start_web()
    url = lite.url + lite.signed(b"", "linked2")[0]
    assert lite.cli("send", "linked2", "my/topic", "--url", url, "--file", "-", input="[1]").exit_code == 0
    assert [(e["type"], json.loads(e["body"])) for e in lite.events()] == [("my/topic", [1])]


def test_a_delete_erases_the_stored_copy_and_each_handler_still_sees_its_own_body(live):
    def orders(*ids):
        return {"data": [{"type": "orders", "id": id, "attributes": {"n": len(ids)}} for id in ids]}

    live.handled(orders("1", "2", "3"), "linked2")
    live.post({"data": {"type": "orders", "id": "1"}}, "linked2", type="orders/update")
    live.handled(orders("1", "2"), "linked2", type="orders/delete")
    assert [bool(live.stored("orders", id, "linked2")) for id in "123"] == [False, False, True]
    assert [seen["resources"]["orders"]["id"] for seen in live.effects()] == ["1"] * 3
    live.handled(orders("1"), "linked2", type="orderCreated")
    assert live.stored("orders", "1", "linked2")["attributes"] == {"n": 1}


def linked_order(id="1"):
    return {"data": {"type": "orders", "id": id, "links": {"self": f"orders/{id}"}}}


def fetched_orders(stack):
    """For each handled event, whether its handler got the API's order and not just the body's."""
    return ["attributes" in seen["resources"].get("orders", {}) for seen in stack.effects()]


def test_deleting_a_part_of_an_order_does_not_delete_the_order(live):
    for topic in ("orders/create", "orders/line_item_deleted"):
        live.handled(linked_order(), "linked2", type=topic)
    assert live.stored("orders", "1", "linked2")
    for topic in ("orders/update", "orders/paid"):
        live.handled(linked_order(), "linked2", type=topic)
    assert fetched_orders(live) == [True] * 4


def test_any_later_event_about_a_resource_lifts_its_delete(stack):
    stack.handled(linked_order(), "linked2", type="orders/delete")
    assert stack.count("resources", "deleted > created") == 1
    stack.handled(linked_order(), "linked2", type="orders/paid")
    assert fetched_orders(stack) == [False, True]
    assert stack.stored("orders", "1", "linked2")


def test_the_api_settles_a_topic_that_may_be_a_delete(live):
    live.handled(linked_order(), "linked2", type="orders/create")
    live.api.answer("/orders/1", {}, 404)
    assert live.handled(linked_order(), "linked2", type="purchase/deleted")["state"] == "done"
    assert live.effects()[-1]["resources"] == {"orders": linked_order()["data"]}
    assert live.stored("orders", "1", "linked2") is None
    assert live.handled(linked_order(), "linked2", type="orders/update")["state"] == "failed"


@pytest.mark.parametrize(
    ("topic", "change"),
    [
        ("orders/delete", "delete"),
        ("customerDeleted", "delete"),
        ("line_items/delete", "delete"),
        ("orders/order_deleted", "delete"),
        ("deleted", "delete"),
        ("orders/restored", "create"),
        ("orders/line_item_deleted", None),
        ("orders/line_item_created", None),
        ("orders/delete_requested", None),
        ("orders/update", None),
    ],
)
def test_what_a_topic_alone_says(topic, change):
    assert linked2.change_in(topic) == change


@pytest.mark.parametrize(
    ("topic", "type", "deletes"),
    [
        ("delete", "orders", True),
        ("ORDER.DELETED", "orders", True),
        ("com.shop.orders.delete", "order", True),
        ("category_deleted", "categories", True),
        ("address/deleted", "addresses", True),
        ("orders/line_item_deleted", "line-items", True),
        ("orders/line_item_deleted", "orders", False),
        ("orderNoteDeleted", "orders", False),
        ("notes/delete", "orders", False),
        ("orders/not_deleted", "orders", False),
    ],
)
def test_a_topic_deletes_only_the_type_that_it_names(topic, type, deletes):
    assert (linked2.change_in(topic, type) == "delete") == deletes


def test_pipelines_from_a_loader(lite, monkeypatch):
    def pipeline(id, secret="words"):
        return {"SECRET": secret, "CLIENT": "acme", "ID": id}

    shops = {
        "good": pipeline(1),
        "no-secret": pipeline(2, None),
        "bytes": pipeline(3, b"words"),
        "odd.name": pipeline(4),
        "owner": pipeline("same"),
        "hijacker": pipeline("SAME"),
    }
    monkeypatch.setattr("webhook_receiver.sources.loader.registered", {"linked2": lambda: shops})
    signature = base64.b64encode(hmac.digest(b"words", b"{}", "sha256")).decode()
    headers = {"X-acme-Hmac-Sha256": signature, "X-acme-Topic": "orders/create"}
    ids = (1, 2, 3, 4, "same", "unknown")
    answers = [lite.client.post(f"/api/webhooks/incoming/acme/{id}", data=b"{}", headers=headers) for id in ids]
    assert [answer.status_code for answer in answers] == [200, 503, 503, 503, 503, 404]
    assert [each["source"] for each in lite.events()] == ["good"]
