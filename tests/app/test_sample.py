"""The sample app. Delete this file along with app/sample."""

import flask_migrate
import pytest

from app import create_app, db
from app.providers import ENABLED, load
from app.sample import handlers, models
from tests.app.stack import with_real_processes
from tests.support.stack import PASSWORD
from webhook_receiver import Event, Resource, sandbox, testing

EXPECTED = {
    "chariot": ("SELECT status FROM sample_grants WHERE cents > 0", "Initiated"),
    "amiqus": ("SELECT status FROM sample_identity_checks WHERE name IS NOT NULL", "pending"),
    "comapi": ("SELECT status FROM sample_text_messages WHERE phone LIKE '44%'", "delivered"),
    "chameleon": ("SELECT answer FROM sample_survey_answers WHERE name IS NOT NULL", "Very hard"),
    "linked2": ("SELECT currency FROM sample_orders WHERE cents > 0 AND customer IS NOT NULL", "EUR"),
}


def for_provider(name):
    """For a handler that imports its provider, which a fork may have removed."""
    return lambda test: test if name in ENABLED else None


@pytest.mark.parametrize("provider", [each for each in load() if each.provider.name in EXPECTED])
def test_a_handler_can_be_tested_from_the_request_on(tmp_path, provider):
    with testing.sandbox_settings(provider) as settings:
        app = create_app({**settings, "INSTANCE_PATH": str(tmp_path)})
        with app.app_context():
            flask_migrate.upgrade()
        testing.deliver(app, provider, sandbox.sample(provider, about=5))
        testing.work(app)
    query, value = EXPECTED[provider.provider.name]
    with app.app_context():
        assert db.session.scalars(db.text(query)).all() == [value]


@with_real_processes
def test_each_provider_fills_its_table(stack):
    stack.configure(HANDLERS="app.sample")
    stack.start_worker()
    providers = [name for name in EXPECTED if name in ENABLED]
    for name in providers:
        for type in (sandbox.types(stack.context.modules[name])[0],) * 2:  # the second updates the same row
            stack.post({**stack.sample(name, type, about=5), "copy": len(stack.events())}, name)
    stack.settle()
    assert {event["state"] for event in stack.events()} == {"done"}
    page = stack.client.get("/dashboard/back-office", auth=("admin", PASSWORD)).text
    for query, value in (EXPECTED[name] for name in providers):
        assert stack.sql(query) == [(value,)] and value in page
    assert stack.client.get("/dashboard/back-office").status_code == 302
    if "chameleon" in providers:
        assert stack.api.state.received[0] == {"profiles": {"id": f"{5:024x}", "needs_follow_up": True}}


@pytest.mark.parametrize("status", ["Completed", "nul \0 and cut \ud83d"])
def test_a_handler_can_be_tested_with_no_server(lite, status):
    grant = Resource("grant", "g1", {"id": "g1", "amount": 5000, "status": status})
    with lite.app.app_context():
        handlers.record_grant(Event("chariot", "grant.updated", resources=[grant]))
        handlers.record_grant(Event("chariot", "grant.updated"))  # nothing was fetched
        assert [(row.cents, row.status) for row in db.session.query(models.Grant)] == [(5000, status)]


def test_a_deleted_client_leaves_the_back_office(lite):
    payload, record = {"data": {"client": {"id": 3}}}, Resource("record", "9", {"id": 9})
    with lite.app.app_context():
        for type, left in (("record.created", 1), ("client.deleted", 0)):
            handlers.record_identity_check(Event("amiqus", type, payload, [record]))
            assert db.session.query(models.IdentityCheck).count() == left


def rows(model, *fields):
    return [tuple(getattr(row, name) for name in fields) for row in db.session.query(model).order_by(model.id)]


def test_a_text_message_is_taken_from_the_payload_and_never_goes_back(lite):
    first = {"payload": {"id": "m", "details": {"additionalInfo": {"to": "447700900001"}}}}
    lagging = [Resource("message", "m", {"status": "sent"})]
    with lite.app.app_context():
        handlers.record_sms_status(Event("comapi", "message.sent", first))
        for type in ("message.failed", "message.sent", "message.sentRequest"):
            handlers.record_sms_status(Event("comapi", type, {"payload": {"id": "m"}}, lagging))
        assert rows(models.TextMessage, "phone", "status") == [("447700900001", "failed")]


@for_provider("chameleon")
def test_a_survey_answer_needs_no_credential_and_may_come_from_a_dropdown(lite):
    response = Resource("response", "r", {"id": "r", "button_text": None, "dropdown_items": ["Post", "Email"]})
    with lite.app.app_context():
        payload = {"data": {"profile": {"name": "Ada"}}}
        handlers.record_survey_answer(Event("chameleon", "response.finished", payload, [response]))
        assert rows(models.SurveyAnswer, "name", "answer") == [("Ada", "Post, Email")]


@for_provider("linked2")
def test_each_order_has_its_own_customer_and_a_delete_removes_it(lite):
    def order(id, price):
        customer = {"customer": {"data": {"type": "customers", "id": f"c{id}"}}}
        return Resource("orders", id, {"attributes": {"total-price": price}, "relationships": customer})

    people = [Resource("customers", f"c{id}", {"attributes": {"name": name}}) for id, name in ((2, "Bo"), (1, "Al"))]
    with lite.app.app_context():
        handlers.record_order(Event("linked2", "orders/create", {}, [order("1", "19.99"), order("2", 1.005), *people]))
        handlers.record_order(Event("linked2", "orders/create", {"order-number": "3", "total-price": "NaN"}))
        assert rows(models.Order, "customer", "cents") == [("Al", 1999), ("Bo", 101), (None, None)]
        handlers.record_order(Event("linked2", "orders/delete", {}, [Resource("orders", "1", {})]))
        handlers.record_order(Event("linked2", "orders/delete", {"order-number": "3"}))
        assert rows(models.Order, "id") == [("2",)]


@pytest.mark.parametrize("amount", [None, True, "", "free", "1e999999", "Infinity", 10**30, [1], "sNaN"])
def test_an_odd_price_is_no_price(amount):
    assert handlers._cents(amount, 100) is None
