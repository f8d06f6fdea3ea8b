"""One handler for each provider. `dig_text` reads a field as text, or None if it is missing or odd."""

from app.handlers import Event, on
from app.lib.strict_json import dig, dig_text
from app.lib.text import short
from app.lib.times import now
from app.models import db
from app.sample.models import Entry, Grant, IdentityCheck, Order, SurveyAnswer, TextMessage

POOR_ANSWERS = ("very hard", "hard", "poor", "very poor")


@on("chariot", "grant.*")
def record_grant(event: Event) -> None:
    if grant := event.resource("grant"):  # the event itself holds nothing but an id
        donor = " ".join(filter(None, (dig_text(grant, "firstName"), dig_text(grant, "lastName"))))
        status = dig_text(grant, "status")
        _save(Grant, event, dig_text(grant, "id"), donor=donor, cents=_cents(grant.get("amount")), status=status)


@on("amiqus", "record.*")
@on("amiqus", "client.deleted")
def record_identity_check(event: Event) -> None:
    client_id = dig_text(event.payload, "data", "client", "id")
    if event.type == "client.deleted" and client_id:  # the receiver erases its copies; ours are ours to erase
        db.session.execute(db.delete(IdentityCheck).filter_by(source=event.source, client_id=client_id))
    elif record := event.resource("record"):
        _save(
            IdentityCheck,
            event,
            dig_text(record, "id"),
            client_id=client_id or dig_text(record, "client"),
            name=dig_text(record, "name", "full_name"),
            status=dig_text(record, "status"),
        )


@on("comapi", "message.*")
def record_sms_status(event: Event) -> None:
    if event.type != "message.inbound":
        message = event.resource("message")
        status = dig_text(message, "status") or event.type.removeprefix("message.")
        phone = dig_text(message, "to", "phoneNumber")
        _save(TextMessage, event, dig_text(event.payload, "payload", "id"), phone=phone, status=status)


@on("chameleon", "response.finished")
@on("chameleon", "survey.finished")
def record_survey_answer(event: Event) -> None:
    from app.providers import chameleon  # here, so that the other handlers work without this provider

    response, profile = event.resource("response"), event.resource("profile")
    answer = dig_text(response, "button_text") or ""
    if profile and answer.lower() in POOR_ANSWERS:
        # An outside call may be repeated, so this one is harmless twice. It comes before any
        # use of db.session, so that no transaction waits on it.
        chameleon.send("profiles", {"id": profile.get("id"), "needs_follow_up": True}, event.source)
    name, comment = dig_text(profile, "name"), dig_text(response, "input_text")
    _save(SurveyAnswer, event, dig_text(response, "id"), name=name, answer=answer, comment=comment)


@on("linked2", "orders/*")
def record_order(event: Event) -> None:
    if document := event.resource("orders"):  # JSON:API
        id, order = dig_text(document, "id"), document.get("attributes")
        customer = dig_text(event.resource("customers"), "attributes", "name")
    else:
        id, order = dig_text(event.payload, "order-number"), event.payload
        customer = dig_text(order, "customer", "last-name")
    cents = _cents(dig(order, "total-price"), per_unit=100)
    _save(Order, event, id, customer=customer, cents=cents, currency=dig_text(order, "currency"))


def _save(model: type[Entry], event: Event, id: str | None, **fields: object) -> None:
    """Insert or update."""
    if id:
        db.session.merge(model(source=event.source, id=short(id), event_id=event.id, updated_at=now(), **fields))


def _cents(amount: object, per_unit: int = 1) -> int | None:
    return round(amount * per_unit) if isinstance(amount, int | float) and abs(amount) < 1e15 else None
