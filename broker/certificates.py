"""A private certificate authority, and the broker's certificate from it.

Keys are on the curve P-256, whose handshake is light enough for a microcontroller.
"""

import ipaddress
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from broker.settings import is_ip_address, is_loopback
from feedersafe.errors import InputError
from feedersafe.inputs.text import read_bytes
from feedersafe.system.files import write_atomic

# A new authority has to reach every device, so it should outlast them.
AUTHORITY_DAYS = 25 * 365
SERVER_DAYS = 825
_FORMER = "former-ca.pem"


@dataclass(frozen=True)
class Certificates:
    folder: Path

    @property
    def ca_file(self) -> Path:
        return self.folder / "ca.pem"

    @property
    def ca_key(self) -> Path:
        return self.folder / "ca.key"

    @property
    def server_file(self) -> Path:
        return self.folder / "server.pem"

    @property
    def server_key(self) -> Path:
        return self.folder / "server.key"

    @property
    def routes_file(self) -> Path:
        """What a cluster's nodes trust in each other. They change authority one at a time."""
        return self.folder / "routes.pem"

    @property
    def successor(self) -> "Certificates":
        """The authority that is to come, if its `ca_file` exists."""
        return Certificates(self.folder / "next")

    def trusted(self) -> bytes:
        """What a client should trust: the present authority, and any that is to come."""
        coming = self.successor.ca_file
        return read_bytes(self.ca_file) + (read_bytes(coming) if coming.exists() else b"")

    def write_routes_file(self) -> None:
        former = self.folder / _FORMER
        trusted = self.trusted() + (read_bytes(former) if former.exists() else b"")
        # A running node reloads whenever the file is replaced.
        if not self.routes_file.exists() or read_bytes(self.routes_file) != trusted:
            write_atomic(self.routes_file, trusted)

    def switch_authority(self, hosts: Iterable[str]) -> None:
        """Put the successor in the authority's place. If it is cut short, it can be run again."""
        coming = self.successor
        certificate, key = _certificate(coming.ca_file), _key(coming.ca_key)
        if certificate != _certificate(self.ca_file):
            write_atomic(self.folder / _FORMER, read_bytes(self.ca_file))
        _save(certificate, self.ca_file, key, self.ca_key)
        self.issue_server(hosts)
        coming.ca_file.unlink()
        coming.ca_key.unlink()

    def make_authority(self) -> None:
        key = ec.generate_private_key(ec.SECP256R1())
        # A name of its own, since a client that trusts two finds the issuer by name.
        name = _name(f"feedersafe authority {secrets.token_hex(4)}")
        draft = _draft(name, name, key, AUTHORITY_DAYS, authority=True)
        _save(draft.sign(key, hashes.SHA256()), self.ca_file, key, self.ca_key)

    def issue_server(self, hosts: Iterable[str], days: int = SERVER_DAYS) -> None:
        """Make or replace the broker's certificate. Clients need no change."""
        authority, signer = _certificate(self.ca_file), _key(self.ca_key)
        key = ec.generate_private_key(ec.SECP256R1())
        # A cluster's nodes show the same certificate to each other as clients.
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        signer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
        draft = (
            _draft(_name("feedersafe broker"), authority.subject, key, days, authority=False)
            .add_extension(x509.SubjectAlternativeName(_alternative_names(hosts)), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(signer_id, critical=False)
        )
        _save(draft.sign(signer, hashes.SHA256()), self.server_file, key, self.server_key)

    def expiries(self) -> dict[str, float]:
        """In Unix seconds."""
        files = {"broker": self.server_file, "authority": self.ca_file}
        return {n: _certificate(path).not_valid_after_utc.timestamp() for n, path in files.items()}

    def days_left(self) -> float:
        end = _certificate(self.server_file).not_valid_after_utc
        return (end - datetime.now(UTC)) / timedelta(days=1)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _alternative_names(hosts: Iterable[str]) -> list[x509.GeneralName]:
    known = set(hosts)
    if any(map(is_loopback, known)):
        known |= {"localhost", "127.0.0.1", "::1"}
    # An IPv4 address is also given as a name, for TLS libraries that compare names only.
    names: list[x509.GeneralName] = [x509.DNSName(h) for h in sorted(known) if ":" not in h]
    addresses = [ipaddress.ip_address(host) for host in sorted(known) if is_ip_address(host)]
    return names + [x509.IPAddress(address) for address in addresses]


def _draft(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    days: int,
    *,
    authority: bool,
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=2))  # For clients whose clocks are behind.
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _save(
    certificate: x509.Certificate, path: Path, key: ec.EllipticCurvePrivateKey, key_path: Path
) -> None:
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    write_atomic(key_path, secret, private=True)
    write_atomic(path, certificate.public_bytes(pem))


def _certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(read_bytes(path))
    except ValueError:
        raise InputError(f"{path}: is not a certificate in PEM form") from None


def _key(path: Path) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(read_bytes(path), password=None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(f"{path}: is not the key that `feedersafe broker init` made")
    return key
