"""A form-encoded body, signed together with the URL that was called, and answered with XML."""

from urllib.parse import parse_qsl, urlencode

from flask import Blueprint, Response

from webhook_receiver import Incoming, Provider, Refusal, find_source, inbox, required
from webhook_receiver.lib.text import encode


class Phones(Provider):
    name, title = "phones", "Phones"
    signature_header = "X-Phones-Signature"
    hash, encoding = "sha1", "base64"
    content_type = "application/x-www-form-urlencoded"
    max_age = 0
    signed = "the URL, followed by the raw body"

    def parse(self, body):
        try:
            return dict(parse_qsl(body.decode(), keep_blank_values=True))
        except ValueError:
            raise Refusal("unreadable", "The body is not a form in UTF-8.") from None

    def unparse(self, payload):
        return urlencode(payload, errors="replace").encode()

    def signed_parts(self, delivery):
        return encode(delivery.url) + delivery.body, [self.signature_in(delivery)]

    def sign_for(self, url, source, body, at, type):
        return {self.signature_header: self.signature(source, encode(url) + body)}

    def read(self, payload, delivery):
        return Incoming(required(payload, "Sid"), "text." + required(payload, "Status"))

    def example(self, id, at):
        return {"Sid": id, "Status": "received", "Body": "Yes & thanks"}


provider = Phones()
bp = Blueprint("phones", __name__)


@bp.route("/webhooks/phones", methods=["POST", "HEAD"], strict_slashes=False)
@bp.route("/webhooks/phones/<name>", methods=["POST", "HEAD"], strict_slashes=False)
def receive(name="default"):
    answer = inbox.receive(provider, find_source("phones", name))
    return Response("<Response/>", mimetype="text/xml") if answer.status_code == 200 else answer
