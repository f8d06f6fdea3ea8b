"""A stand-in for a shop that posts to a Linked2 pipeline, and serves its orders as JSON:API."""

from datetime import datetime

from flask import Blueprint
from flask.typing import ResponseReturnValue

from webhook_receiver import Json
from webhook_receiver.sandbox import has_bearer, person, pick, trouble

bp = Blueprint("linked2", __name__)
TYPES = ("orders/create", "orders/update", "orders/delete", "customer/created", "customer/updated", "customer/deleted")
SETTINGS = {"CLIENT": "shop", "ID": "6f1d7c1e-52b0-4a8e-9d3a-0c5e2b7a9f41"}


def sample(type: str, at: datetime, about: int) -> Json:
    """Return a new event's body: JSON:API for an order, and plain JSON for a customer."""
    first, last, email = person(about)
    if not type.startswith("orders/"):
        return {"customer-number": str(about), "first-name": first, "last-name": last, "email": email}
    customer = {"type": "customers", "id": str(about), "attributes": {"name": f"{first} {last}", "email": email}}
    return {"data": _order(str(about)), "included": [customer]}


def _order(id: str) -> Json:
    item, price = pick(id, ("Tote bag", 12.5), ("Wall calendar", 9.0), ("Seed kit", 18.75))
    return {
        "type": "orders",
        "id": id,
        "attributes": {"item": item, "total-price": price, "currency": "EUR"},
        "relationships": {"customer": {"data": {"type": "customers", "id": id}}},
        "links": {"self": f"orders/{id}"},
    }


@bp.before_request
def _guard() -> ResponseReturnValue | None:
    if status := trouble(has_bearer()):
        return {"errors": [{"status": str(status)}]}, status
    return None


@bp.get("/")
def index() -> Json:
    """Answer at the API's root."""
    return {"meta": {"name": "Example shop"}}


@bp.get("/orders/<path:id>")
def order(id: str) -> ResponseReturnValue:
    """Serve an order with any id."""
    return {"data": _order(id)}, {"Content-Type": "application/vnd.api+json"}
