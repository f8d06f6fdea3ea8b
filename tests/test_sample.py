"""The sample app. Delete this file along with app/sample."""

import pytest

from app import db, sandbox
from app.handlers import Event, Resource
from app.providers import ENABLED
from app.sample import handlers, models
from tests.support.stack import PASSWORD

EXPECTED = {
    "chariot": ("SELECT status FROM sample_grants WHERE cents > 0", "Initiated"),
    "amiqus": ("SELECT status FROM sample_identity_checks WHERE name IS NOT NULL", "pending"),
    "comapi": ("SELECT status FROM sample_text_messages WHERE phone LIKE '44%'", "delivered"),
    "chameleon": ("SELECT answer FROM sample_survey_answers WHERE name IS NOT NULL", "Very hard"),
    "linked2": ("SELECT currency FROM sample_orders WHERE cents > 0 AND customer IS NOT NULL", "EUR"),
}


def test_each_provider_fills_its_table(stack):
    stack.configure(HANDLERS="app.sample")
    stack.start_worker()
    providers = [name for name in EXPECTED if name in ENABLED]
    for name in providers:
        for type in (sandbox.types(name)[0],) * 2:  # the second updates the same row
            stack.post({**sandbox.sample(name, type, about=5), "copy": len(stack.events())}, name)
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
