"""One handler for each provider. `dig_text` reads a field as text, or None if it is missing or odd."""

from decimal import ROUND_HALF_UP, Decimal
from typing import Any

from app.models import db
from app.sample.models import Entry, Grant, IdentityCheck, Order, SurveyAnswer, TextMessage
from webhook_receiver import Event, on
from webhook_receiver.lib.strict_json import dig, dig_text
from webhook_receiver.lib.text import short
from webhook_receiver.lib.times import now

POOR_ANSWERS = ("very hard", "hard", "poor", "very poor")
PROGRESS = {"sent": 0, "delivered": 1, "expired": 1, "failed": 1, "read": 2}  # of a text message


@on("chariot", "grant.*", needs=("grant",))
def record_grant(event: Event) -> None:
    if grant := event.resource("grant"):  # the event itself holds nothing but an id
        donor = " ".join(filter(None, (dig_text(grant, "firstName"), dig_text(grant, "lastName"))))
        status = dig_text(grant, "status")
        _save(Grant, event, dig_text(grant, "id"), donor=donor, cents=_cents(grant.get("amount")), status=status)


@on("amiqus", "record.*", needs=("record",))
@on("amiqus", "client.deleted", needs=())
def record_identity_check(event: Event) -> None:
    client_id = dig_text(event.payload, "data", "client", "id")
    if event.type == "client.deleted" and client_id:  # the receiver erases its copies; ours are ours to erase
        db.session.execute(db.delete(IdentityCheck).filter_by(source=event.source, client_id=client_id))
    elif record := event.resource("record"):
        _save(
            IdentityCheck,
            event,
            dig_text(record, "id"),
            client_id=client_id or dig_text(record, "client") or dig_text(record, "client", "id"),
            name=dig_text(record, "name", "full_name"),
            status=dig_text(record, "status"),
        )


@on("comapi", "message.*", needs=())  # the payload is enough, and a call for each would make a campaign take hours
def record_sms_status(event: Event) -> None:
    id, status = dig_text(event.payload, "payload", "id"), event.type.removeprefix("message.")
    if not id or status not in PROGRESS:
        return
    phone = dig_text(event.payload, "payload", "details", "additionalInfo", "to")
    phone = phone or dig_text(event.resource("message"), "to", "phoneNumber")  # there if another handler needs it
    known = db.session.get(TextMessage, (event.source, short(id)))
    if known and PROGRESS.get(known.status or "", 0) > PROGRESS[status]:  # an old status that is being replayed
        status = known.status or status
    _save(TextMessage, event, id, phone=phone, status=status)


@on("chameleon", "response.finished", needs=("response", "profile"))
@on("chameleon", "survey.finished", needs=("response", "profile"))
def record_survey_answer(event: Event) -> None:
    response, profile = event.resource("response"), event.resource("profile")
    chosen = dig(response, "dropdown_items")
    answer = ", ".join(map(str, chosen)) if chosen and isinstance(chosen, list) else dig_text(response, "button_text")
    if profile and (answer or "").lower() in POOR_ANSWERS:
        event.enqueue(flag_profile, dig_text(profile, "id"), event.source)
    name = dig_text(profile, "name") or dig_text(event.payload, "data", "profile", "name")
    comment = dig_text(response, "input_text")
    _save(SurveyAnswer, event, dig_text(response, "id"), name=name, answer=answer or "", comment=comment)


def flag_profile(profile_id: str | None, source: str) -> None:
    """A job: tell Chameleon that this person had trouble. It runs once the answer is saved, and is harmless twice."""
    from app.providers import chameleon  # here, so that the other handlers work without this provider

    chameleon.send("profiles", {"id": profile_id, "needs_follow_up": True}, source)


@on("linked2", "orders/*", needs=("orders", "customers"))
def record_order(event: Event) -> None:
    from app.providers import linked2  # here, so that the other handlers work without this provider

    for id, fields, customer in _orders_in(event):
        if linked2.change_in(event.type, "orders") == "delete":
            db.session.execute(db.delete(Order).filter_by(source=event.source, id=short(id or "")))
        else:
            cents = _cents(dig(fields, "total-price"), per_unit=100)
            _save(Order, event, id, customer=customer, cents=cents, currency=dig_text(fields, "currency"))


def _orders_in(event: Event) -> list[tuple[str | None, Any, str | None]]:
    """Each order's id, its fields and its customer's name, from a JSON:API body or a plain one."""
    included = dig(event.payload, "included")
    related = (
        [dig_text(each, "id") for each in included if dig(each, "type") == "orders"]
        if isinstance(included, list)
        else []
    )
    orders = [each for each in event.resources if each.type == "orders" and each.id not in related]
    names = {each.id: dig_text(each.data, "attributes", "name") for each in event.resources if each.type == "customers"}
    if not orders:
        return [
            (dig_text(event.payload, "order-number"), event.payload, dig_text(event.payload, "customer", "last-name"))
        ]
    only = next(iter(names)) if len(orders) == len(names) == 1 else ""  # it can be nobody else's
    customers = [dig_text(order.data, "relationships", "customer", "data", "id") or only for order in orders]
    return [
        (order.id, order.data.get("attributes"), names.get(id)) for order, id in zip(orders, customers, strict=True)
    ]


def _save(model: type[Entry], event: Event, id: str | None, **fields: object) -> None:
    """Insert or update. What this event does not say stays as it was."""
    if id:
        known = {name: value for name, value in fields.items() if value is not None}
        db.session.merge(model(source=event.source, id=short(id), event_id=event.id, updated_at=now(), **known))


def _cents(amount: object, per_unit: int = 1) -> int | None:
    """From a number or from text, in decimal: as floats, 1.005 * 100 rounds down."""
    try:
        cents = (Decimal(str(amount)) * per_unit).quantize(Decimal(1), ROUND_HALF_UP)
        return int(cents) if abs(cents) < 2**63 else None
    except ArithmeticError:
        return None
