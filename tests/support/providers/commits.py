"""A signature with the prefix sha256=, and a type and an id that come in headers. GitHub's webhooks are like this."""

from webhook_receiver import Incoming, Provider, required
from webhook_receiver.lib.text import digest


class Commits(Provider):
    name = "commits"
    title = "Commits"
    signature_header = "X-Commits-Signature"
    other_headers = ("X-Commits-Delivery", "X-Commits-Event")
    max_age = 0  # The sender gives no time.

    def signed_parts(self, delivery):
        header = self.signature_in(delivery)
        if not header.startswith("sha256="):
            return delivery.body, []
        return delivery.body, [header.removeprefix("sha256=")]

    def read(self, payload, delivery):
        # The names in `delivery.headers` are in lower case.
        key = required(delivery.headers, "x-commits-delivery")
        return Incoming(key, type=required(delivery.headers, "x-commits-event"))

    def sign(self, source, body, at, type):
        return {
            self.signature_header: "sha256=" + self.signature(source, body),
            "X-Commits-Delivery": digest(body),  # The same body always gets the same id.
            "X-Commits-Event": type,
        }

    def example(self, id, at):
        return {"branch": "main", "commit": id}


provider = Commits()
