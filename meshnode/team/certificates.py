"""The mesh's X.509 certificates: a root, an intermediate for each admin, and leaves under those.

A *leaf* is the certificate that a node shows in TLS. An *intermediate*, or *authority*, is one with
which an admin signs others. A *guest* certificate is the leaf inside an invitation.

The root's key signs the founder's intermediate and is then thrown away. A certificate only gets a
connection started; the log says who is a member.
"""

import re
from dataclasses import dataclass
from hashlib import sha256
from itertools import pairwise

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from meshnode.base import times
from meshnode.errors import InputError

MESH_WIDE_NAME = "member.meshnode"

BACK_DATING = 365 * times.DAY  # so that a wrong clock does not keep a machine out
LEAF_LIFETIME = 3 * 365 * times.DAY
AUTHORITY_LIFETIME = 100 * 365 * times.DAY

Chain = tuple[x509.Certificate, ...]  # each is signed by the next, and the last by the root


def node_name(node: bytes) -> str:
    """Returns the host name that stands for a node in its certificate.

    A gRPC client cannot read a server's certificate, but it can insist on this name in it.
    """
    return f"{node.hex()}.node.meshnode"


def named_node(certificate: x509.Certificate) -> bytes | None:
    """Returns the id of the node that a certificate names, or None for a guest's."""
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for name in extension.value.get_values_for_type(x509.DNSName):
                if match := re.fullmatch(r"([0-9a-f]{32})\.node\.meshnode", name):
                    return bytes.fromhex(match[1])
    return None


def expiry(certificate: x509.Certificate) -> int:
    """Returns when a certificate expires, in microseconds."""
    return times.from_datetime(certificate.not_valid_after_utc)


def is_under(chain: Chain, root: x509.Certificate) -> bool:
    """Returns whether each certificate is signed by the next, and the last by `root`."""
    try:
        for certificate, issuer in pairwise((*chain, root)):
            certificate.verify_directly_issued_by(issuer)
    except (InvalidSignature, TypeError, ValueError):
        return False
    return True


def fingerprint(certificate: x509.Certificate) -> bytes:
    """Returns the SHA-256 of a certificate."""
    return sha256(certificate.public_bytes(Encoding.DER)).digest()


@dataclass(frozen=True, slots=True)
class Credentials:
    """What one side of a TLS connection needs."""

    trusted: Chain  # the other side's chain must lead to one of these
    key: ec.EllipticCurvePrivateKey
    chain: Chain  # our own certificate, and then its issuers

    @property
    def key_pem(self) -> bytes:
        """The private key, as gRPC takes it."""
        pkcs8 = serialization.PrivateFormat.PKCS8
        return self.key.private_bytes(Encoding.PEM, pkcs8, serialization.NoEncryption())


@dataclass(frozen=True, slots=True)
class Authority:
    """An admin's key and intermediate certificate, with which it issues others."""

    key: ec.EllipticCurvePrivateKey
    chain: Chain

    def issue_member(self, node: bytes, key: ec.EllipticCurvePublicKey, now: int) -> Chain:
        """Returns the chain of a new leaf for a member.

        It holds from the authority's own start, in case this clock has since run ahead.
        """
        names = [x509.DNSName(MESH_WIDE_NAME), x509.DNSName(node_name(node))]
        since = times.from_datetime(self.chain[0].not_valid_before_utc) + BACK_DATING
        builder = _builder(node.hex(), key, min(since, now), now + LEAF_LIFETIME)
        builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
        return (self._sign(builder), *self.chain)

    def issue_authority(self, node: bytes, key: ec.EllipticCurvePublicKey, now: int) -> Chain:
        """Returns the chain of a new intermediate for an admin."""
        return (self._sign(_authority_builder(node.hex()[:16], key, now)), *self.chain)

    def issue_guest(self, key: ec.EllipticCurvePublicKey, now: int, until: int) -> x509.Certificate:
        """Returns the certificate for an invitation.

        It comes without its chain, which keeps a token short, so only this node accepts it.
        """
        return self._sign(_builder("guest", key, now, until))

    def _sign(self, builder: x509.CertificateBuilder) -> x509.Certificate:
        return builder.issuer_name(self.chain[0].subject).sign(self.key, hashes.SHA256())


def new_root(
    root_key: ec.EllipticCurvePrivateKey, founder: bytes, key: ec.EllipticCurvePublicKey, now: int
) -> tuple[x509.Certificate, Chain]:
    """Returns the root certificate and the founder's intermediate."""
    builder = _authority_builder("root", root_key.public_key(), now)
    root = builder.issuer_name(_name("root")).sign(root_key, hashes.SHA256())
    return root, Authority(root_key, (root,)).issue_authority(founder, key, now)[:-1]


def _authority_builder(
    name: str, key: ec.EllipticCurvePublicKey, now: int
) -> x509.CertificateBuilder:
    builder = _builder(name, key, now, now + AUTHORITY_LIFETIME)
    return builder.add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)


def _builder(
    name: str, key: ec.EllipticCurvePublicKey, now: int, until: int
) -> x509.CertificateBuilder:
    serial = sha256(public_point(key) + until.to_bytes(8, signed=True)).digest()[:7]
    return x509.CertificateBuilder(
        subject_name=_name(name),
        public_key=key,
        serial_number=int.from_bytes(serial) + 1,
        not_valid_before=times.to_datetime(max(now - BACK_DATING, 0)),
        not_valid_after=times.to_datetime(until),
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])


def public_point(key: ec.EllipticCurvePublicKey) -> bytes:
    """Returns a P-256 public key in 33 bytes."""
    return key.public_bytes(Encoding.X962, serialization.PublicFormat.CompressedPoint)


def from_point(point: bytes) -> ec.EllipticCurvePublicKey:
    """Reads what `public_point` returned, or raises InputError."""
    try:
        return ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), point)
    except ValueError:
        raise InputError("a TLS key is not a point on P-256") from None


def to_pem(chain: Chain) -> bytes:
    return b"".join(certificate.public_bytes(Encoding.PEM) for certificate in chain)


def from_pem(pem: bytes) -> Chain:
    try:
        return tuple(x509.load_pem_x509_certificates(pem)) if pem else ()
    except (ValueError, x509.InvalidVersion):
        raise InputError("a certificate is damaged") from None
