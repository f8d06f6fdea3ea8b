"""A batch inside an object, with times in Unix seconds. While METERS_BROKEN is set, it has bugs."""

from webhook_receiver import Incoming, Provider, Refusal, required, settings
from webhook_receiver.lib.strict_json import dig
from webhook_receiver.lib.times import from_unix


class Meters(Provider):
    name, title = "meters", "Meters"
    signature_header = "X-Meters-Signature"
    other_headers = ("X-Meters-Region",)
    batches = True
    unsigned_status = 404

    def parse(self, body):
        if b"breaks parse" in body and settings().environ.get("METERS_BROKEN"):
            raise KeyError("a slip in parse")
        if not isinstance(events := dig(super().parse(body), "events"), list):
            raise Refusal("unreadable", "The body has no list of events.")
        return events

    def unparse(self, payload):
        return super().unparse({"events": payload if isinstance(payload, list) else [payload]})

    def read(self, payload, delivery):
        if (bug := dig(payload, "bug")) and settings().environ.get("METERS_BROKEN"):
            return {"raises": lambda: 1 / 0, "no event": lambda: None, "odd key": lambda: Incoming(7, "x")}[bug]()
        return Incoming(required(payload, "id"), required(payload, "type"), from_unix(dig(payload, "time")))

    def example(self, id, at):
        return {"id": id, "type": "reading", "time": int(at.timestamp())}


provider = Meters()
