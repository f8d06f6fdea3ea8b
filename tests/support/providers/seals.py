"""A public-key signature. SECRET holds the public key, so no sample can be signed here."""

from contextlib import suppress

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from webhook_receiver import Incoming, Provider, Refusal, required


class Seals(Provider):
    name, title = "seals", "Seals"
    signature_header = "X-Seals-Signature"
    max_age = 0
    scheme = "Ed25519, in hex"
    example_settings = {"SECRET": "3b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da29"}

    def configure(self, env, source):
        try:
            [Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)) for key in source.secrets]
        except ValueError:
            raise env.error("SECRET", "must be the public key, in hex") from None
        return source

    def verify(self, delivery):
        if not (offered := self.signature_in(delivery)):
            raise Refusal("missing_signature", f"The {self.signature_header} header is missing or empty.")
        for setting, key in zip(("SECRET", "SECRET_PREVIOUS"), delivery.source.secrets, strict=False):
            with suppress(InvalidSignature, ValueError):
                Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)).verify(bytes.fromhex(offered), delivery.body)
                return delivery.source.prefix + setting
        raise Refusal("bad_signature", f"The {self.signature_header} header does not match the body.")

    def sign(self, source, body, at, type):
        raise NotImplementedError

    def read(self, payload, delivery):
        return Incoming(required(payload, "id"), required(payload, "type"))

    def example(self, id, at):
        return {"id": id, "type": "sealed"}


provider = Seals()
