"""Challenges that must be echoed, and an API token that must be refreshed after a 401."""

from flask import Blueprint, Response, abort, request

from webhook_receiver import Api, ApiError, Incoming, Provider, find_source, inbox, required, url_of
from webhook_receiver.lib import times
from webhook_receiver.lib.strict_json import dig, dig_text

tokens = {}  # by source; each process gets its own


class Rooms(Provider):
    name, title = "rooms", "Rooms"
    signature_header = "X-Rooms-Signature"

    def read(self, payload, delivery):
        if challenge := dig_text(payload, "challenge"):  # its signature has been checked
            abort(Response(challenge, mimetype="text/plain"))
        return Incoming(required(payload, "id"), required(payload, "type"), dig(payload, "at"))

    def fetch(self, type, payload, resources):
        if not (id := dig_text(payload, "room")):
            return
        source = resources.source
        try:
            resources.get("room", id, url_of(source, "things", id))
        except ApiError as error:
            if error.status != 401:
                raise
            tokens.pop(source, None)
            tokens[source] = Api(self, source).json("GET", url_of(source, "things", "token"))["access_token"]
            resources.get("room", id, url_of(source, "things", id))

    def api_headers(self, source):
        return {"Authorization": f"Bearer {tokens.get(source, source.api_token)}"}

    def example(self, id, at):
        return {"id": id, "type": "room.booked", "at": times.iso(at), "room": id}


provider = Rooms()
bp = Blueprint("rooms", __name__)


@bp.route("/webhooks/rooms", methods=["GET", "POST"], strict_slashes=False)
@bp.route("/webhooks/rooms/<name>", methods=["GET", "POST"], strict_slashes=False)
def receive(name="default"):
    if request.method == "GET":
        return Response(request.args.get("challenge", ""), mimetype="text/plain")
    return inbox.receive(provider, find_source("rooms", name))
