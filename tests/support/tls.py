"""A throwaway certificate, for servers on this machine."""

import ipaddress
import ssl
from datetime import timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from webhook_receiver.lib import times


def make_certificate(folder):
    """Write a self-signed certificate for 127.0.0.1 alone. Return two files: the server's, and a client's trust store.

    The trust store holds the system's certificates too, so that it costs as much to load as a real one.
    """
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "A throwaway certificate")])
    address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    builder = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=times.now() - timedelta(days=1),
        not_valid_after=times.now() + timedelta(days=1),
    )
    builder = builder.add_extension(x509.SubjectAlternativeName([address]), critical=False)
    certificate = builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    server_file = Path(folder) / "server.pem"
    server_file.write_bytes(private + certificate)
    trust_store = Path(folder) / "trusted.pem"
    trust_store.write_bytes(_system_bundle() + b"\n" + certificate)
    return server_file, trust_store


def _system_bundle():
    file = ssl.get_default_verify_paths().cafile
    return Path(file).read_bytes() if file else b""
