"""A header of the form t=<Unix time>,v1=<signature>, where the time is signed too. Stripe's webhooks are like this."""

from webhook_receiver import Incoming, Provider, required
from webhook_receiver.lib.text import encode
from webhook_receiver.lib.times import from_unix


class Payments(Provider):
    name = "payments"
    title = "Payments"
    signature_header = "Payments-Signature"

    def signed_parts(self, delivery):
        message = encode(f"{self._time(delivery)}.") + delivery.body
        return message, self._values(delivery, "v1")

    def read(self, payload, delivery):
        sent_at = from_unix(self._time(delivery))
        return Incoming(required(payload, "id"), required(payload, "type"), sent_at)

    def sign(self, source, body, at, type):
        t = int(at.timestamp())
        signature = self.signature(source, f"{t}.".encode() + body)
        return {self.signature_header: f"t={t},v1={signature}"}

    def _time(self, delivery):
        times = self._values(delivery, "t")
        return times[0] if times else ""

    def _values(self, delivery, wanted):
        pairs = [part.partition("=") for part in self.signature_in(delivery).split(",")]
        return [value for name, _, value in pairs if name == wanted]

    def example(self, id, at):
        return {"id": id, "type": "payment.succeeded"}


provider = Payments()
