"""How a provider signs. The default is an HMAC of the raw body, in one header."""

import base64
import hmac

from webhook_receiver.config import Source
from webhook_receiver.lib.text import encode
from webhook_receiver.values import Delivery, Refusal


class Scheme:
    signature_header: str
    hash = "sha256"
    encoding = "hex"  # or "base64"
    other_headers: tuple[str, ...] = ()  # stored with each event, and shown

    def header_names(self, source: Source) -> tuple[str, ...]:
        """The headers that this source sends: the signature's first."""
        return self.signature_header, *self.other_headers

    def keys(self, secret: str) -> list[bytes]:
        return [secret.encode()]

    def signature_in(self, delivery: Delivery) -> str:
        return delivery.header(self.header_names(delivery.source)[0])

    def signed_parts(self, delivery: Delivery) -> tuple[bytes, list[str]]:
        """The bytes that were signed, and the signatures offered for them."""
        return delivery.body, [self.signature_in(delivery)]

    def verify(self, delivery: Delivery) -> str:
        """The name of the setting whose secret signed this delivery. Raises Refusal if none did."""
        header = self.header_names(delivery.source)[0]
        if not self.signature_in(delivery):
            raise Refusal("missing_signature", f"The {header} header is missing or empty.")
        message, offered = self.signed_parts(delivery)
        for setting, secret in zip(("SECRET", "SECRET_PREVIOUS"), delivery.source.secrets, strict=False):
            if any(matches(offered, key, message, self.hash, self.encoding) for key in self.keys(secret)):
                return delivery.source.prefix + setting
        raise Refusal("bad_signature", f"The {header} header does not match the body.")

    def signature(self, source: Source, message: bytes) -> str:
        return signature(self.keys(source.secrets[0])[0], message, self.hash, self.encoding)


def signature(key: bytes, message: bytes, hash: str, encoding: str) -> str:
    mac = hmac.new(key, message, hash).digest()  # hmac.digest would give up the GIL, even for a small body
    return mac.hex() if encoding == "hex" else base64.b64encode(mac).decode()


def matches(offered: list[str], key: bytes, message: bytes, hash: str, encoding: str) -> bool:
    expected = signature(key, message, hash, encoding).encode()
    candidates = [encode(text).lower() if encoding == "hex" else encode(text) for text in offered]
    return any(hmac.compare_digest(candidate, expected) for candidate in candidates)
