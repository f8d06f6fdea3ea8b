"""Resources that are reached through others, two steps deep. Their ids are numbers, so two types may share one."""

from webhook_receiver import Incoming, Provider, required, url_of
from webhook_receiver.lib.strict_json import dig_text


class Orders(Provider):
    name = "orders"
    title = "Orders"
    signature_header = "X-Orders-Signature"
    max_age = 0
    resource_types = {"order": None, "invoice": "order", "invoice_pdf": "invoice", "courier": "order"}

    def read(self, payload, delivery):
        return Incoming(required(payload, "id"), "order.paid", subject=required(payload, "order"))

    def fetch(self, type, payload, resources):
        def get(kind, id):
            return resources.get(kind, id, url_of(resources.source, "things", f"{kind}-{id}"))

        order = get("order", required(payload, "order"))
        if invoice_id := dig_text(order, "invoiceId"):
            get("invoice", invoice_id)
            resources.download("invoice_pdf", invoice_id, url_of(resources.source, "things", "pdf"))
        if courier_id := dig_text(order, "sent_with"):  # This field is not named after the type.
            get("courier", courier_id)

    def example(self, id, at):
        return {"id": id, "order": id}


provider = Orders()
