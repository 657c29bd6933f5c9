"""The agent's own certificate and secrets."""

import datetime
import fcntl
import os
import socket
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from offnominal.connections.base import LinkError
from offnominal.connections.opcua.certificate import Certificate, read_chain
from offnominal.connections.opcua.settings import OpcuaConnection
from offnominal.settings.secrets import SecretError, expanded, read_password

_LIFE = datetime.timedelta(days=365 * 20)
_BACKDATED = datetime.timedelta(days=2)
"""So that a server whose clock is behind, or set to local time, takes it at once."""


class Identity(NamedTuple):
    certificate: Certificate
    key: rsa.RSAPrivateKey
    issuers: list[Certificate]

    @property
    def uri(self) -> str:
        """The application URI, which a server compares with the one in the certificate."""
        if not self.certificate.uris:
            raise LinkError("the certificate has no application URI among its subject alternative names")
        return self.certificate.uris[0]


def located(path: Path) -> Path:
    """With its environment variables filled in."""
    try:
        return expanded(path)
    except SecretError as error:
        raise LinkError(str(error)) from None


def password(settings: OpcuaConnection) -> str:
    """Read anew for each session, so that it can be changed without a restart."""
    try:
        return read_password(settings.password_file, settings.password_env)
    except SecretError as error:
        raise LinkError(str(error)) from None


def read_identity(certificate: Path, key: Path) -> Identity:
    public, *issuers = read_chain(located(certificate))
    data = located(key).read_bytes()
    load = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
    try:
        # The primality test would hold the interpreter, and so every scan, for 0.1 s at each connect.
        private = load(data, None, unsafe_skip_rsa_key_validation=True)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        private = None
    if not isinstance(private, rsa.RSAPrivateKey):
        raise LinkError(f"{key} is not an unencrypted RSA key in PEM or DER")
    if private.public_key() != public.key:
        raise LinkError(f"{key} is not the key of {certificate}")
    return Identity(public, private, issuers)


def kept_identity(folder: Path, name: str) -> Identity:
    """`name.der` and `name.key`, made on first use. Servers have to trust it, so it is never replaced."""
    certificate, key = folder / f"{name}.der", folder / f"{name}.key"
    if not certificate.exists():
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not certificate.exists():
                _make_identity(name, certificate, key)
        finally:
            os.close(lock)
    return read_identity(certificate, key)


def _make_identity(name: str, certificate: Path, key: Path) -> None:
    """As OPC 10000-6, 6.2.2 has it: a self-signed certificate may sign certificates, but is no authority."""
    host = socket.gethostname()
    private = rsa.generate_private_key(65537, 2048)
    public = private.public_key()
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"offnominal {name}@{host}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "offnominal"),
        ]
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    names = [x509.UniformResourceIdentifier(f"urn:{host}:offnominal:{name}"), x509.DNSName(host)]
    purposes = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    now = datetime.datetime.now(datetime.UTC)
    signed = (
        x509.CertificateBuilder(subject, subject, public, x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(now + _LIFE)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(private, hashes.SHA256())
    )
    secret = private.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    # The certificate comes last, so that it never exists without its key.
    store(key, secret, 0o600)
    store(certificate, signed.public_bytes(serialization.Encoding.DER), 0o644)


def store(path: Path, data: bytes, mode: int) -> None:
    """A kill or a power cut leaves either the old file or the new one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def own_identity(settings: OpcuaConnection) -> Identity:
    if settings.certificate and settings.private_key:
        return read_identity(settings.certificate, settings.private_key)
    return kept_identity(located(settings.pki), "agent")


def own_certificate(settings: OpcuaConnection) -> Path:
    return located(settings.certificate or settings.pki / "agent.der")
