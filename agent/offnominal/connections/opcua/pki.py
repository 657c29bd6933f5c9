"""Certificates and secrets: the agent's own, and the judgement of a server's."""

import datetime
import fcntl
import os
import socket
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from offnominal.connections.base import LinkError
from offnominal.connections.opcua.settings import OpcuaConnection

DER = serialization.Encoding.DER
_YEARS = 20


class Identity(NamedTuple):
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey

    @property
    def uri(self) -> str:
        """The application URI, which a server compares with the one in the certificate."""
        uris = _alternative_names(self.certificate, x509.UniformResourceIdentifier)
        if not uris:
            raise LinkError("the certificate has no application URI among its subject alternative names")
        return uris[0]


def _alternative_names(certificate: x509.Certificate, kind: type[x509.GeneralName]) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return [str(name.value) for name in names if isinstance(name, kind)]


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def facts(certificate: x509.Certificate) -> dict[str, str]:
    found = {
        "subject": certificate.subject.rfc4514_string(),
        "issuer": certificate.issuer.rfc4514_string(),
        "URI": " ".join(_alternative_names(certificate, x509.UniformResourceIdentifier)),
        "valid": f"{certificate.not_valid_before_utc:%F} to {certificate.not_valid_after_utc:%F}",
        "SHA-256": fingerprint(certificate),
        # What most servers call the thumbprint.
        "SHA-1": certificate.fingerprint(hashes.SHA1()).hex(),
    }
    return {key: "".join(filter(str.isprintable, fact)) for key, fact in found.items()}


def first_of_chain(der: bytes | None) -> x509.Certificate:
    try:
        assert der
        return x509.load_der_x509_certificate(der[: 4 + int.from_bytes(der[2:4])])
    except (ValueError, AssertionError):
        raise LinkError("the server shows no readable certificate") from None


def read_certificates(path: Path) -> list[x509.Certificate]:
    data = path.read_bytes()
    try:
        return x509.load_pem_x509_certificates(data) if b"-----BEGIN" in data else [first_of_chain(data)]
    except (ValueError, LinkError):
        raise LinkError(f"{path} is not a certificate in PEM or DER") from None


def read_identity(certificate: Path, key: Path) -> Identity:
    public, data = read_certificates(_expand(certificate))[0], _expand(key).read_bytes()
    load = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
    try:
        # The primality test would hold the interpreter, and so every scan, for 0.1 s at each connect.
        private = load(data, None, unsafe_skip_rsa_key_validation=True)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        private = None
    if not isinstance(private, rsa.RSAPrivateKey):
        raise LinkError(f"{key} is not an unencrypted RSA key in PEM or DER")
    if private.public_key() != public.public_key():
        raise LinkError(f"{key} is not the key of {certificate}")
    return Identity(public, private)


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
    host, private = socket.gethostname(), cert_gen.generate_private_key()
    public = cert_gen.generate_self_signed_app_certificate(
        private,
        f"offnominal {name}@{host}"[:64],
        {"organizationName": "offnominal"},
        [x509.UniformResourceIdentifier(f"urn:{host}:offnominal:{name}"), x509.DNSName(host)],
        [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH],
        days=365 * _YEARS,
    )
    # The certificate comes last, so that it never exists without its key.
    store(key, cert_gen.dump_private_key_as_pem(private), 0o600)
    store(certificate, public.public_bytes(DER), 0o644)


def store(path: Path, data: bytes, mode: int) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def own_identity(settings: OpcuaConnection) -> Identity:
    if settings.certificate and settings.private_key:
        return read_identity(settings.certificate, settings.private_key)
    return kept_identity(_expand(settings.pki), "agent")


def own_certificate(settings: OpcuaConnection) -> Path:
    return _expand(settings.certificate or settings.pki / "agent.der")


def trust_list(settings: OpcuaConnection) -> Path:
    return _expand(settings.pki) / "trusted"


def _expand(path: Path) -> Path:
    """Part by part, so that a variable that holds an absolute path displaces the configuration's folder."""
    return Path(*map(os.path.expandvars, path.parts))


def password(settings: OpcuaConnection) -> str:
    """Read anew for each session, so that it can be changed without a restart."""
    if settings.password_file is not None:
        try:
            return _expand(settings.password_file).read_text("utf-8-sig").rstrip("\r\n")
        except UnicodeError:
            raise LinkError("password_file is not UTF-8 text") from None
    # The name is not repeated: it may be the password itself, put there by mistake.
    if (secret := os.environ.get(settings.password_env or "")) is None:
        raise LinkError("the environment variable that password_env names is not set")
    return secret


def check_dates(certificate: x509.Certificate) -> None:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    # A certificate made a moment ago by a server whose clock is ahead is not a reason to refuse it.
    if not start - datetime.timedelta(days=1) <= datetime.datetime.now(datetime.UTC) <= end:
        raise LinkError(f"the server's certificate is valid only from {start:%F} to {end:%F}")


def check_server(settings: OpcuaConnection, name: str, certificate: x509.Certificate) -> None:
    """Refuse a server that is not the pinned one, or else is not vouched for by the trust list."""
    shown = fingerprint(certificate)
    if settings.server_certificate is not None:
        if not _expand(settings.server_certificate).exists():
            raise LinkError(
                f"{settings.server_certificate} does not exist. To pin the certificate there, if the "
                f"server shows the same fingerprint, run: {settings.trust_command(name, shown)}"
            )
        if certificate != read_certificates(_expand(settings.server_certificate))[0]:
            raise LinkError(
                f"the server's certificate (SHA-256 {shown}) is not the one in {settings.server_certificate}"
            )
    else:
        files = sorted(path for path in trust_list(settings).glob("[!.]*") if path.is_file())
        trusted = [
            c for f in files if f.suffix in (".der", ".pem", ".crt", ".cer") for c in read_certificates(f)
        ]
        issuer = next((each for each in trusted if _issued(certificate, each)), None)
        if issuer is not None:
            for path in (path for path in files if path.suffix == ".crl"):
                _check_revocation(path, certificate, issuer)
        if certificate not in trusted and not (issuer and _names_host(certificate, settings.url)):
            why = "was issued for another host" if issuer else "is not trusted"
            raise LinkError(
                f"the server's certificate {why}. Its SHA-256 fingerprint is {shown}. If the server shows "
                f"the same, run: {settings.trust_command(name, shown)}"
            )
    check_dates(certificate)


def trust(settings: OpcuaConnection, name: str, certificate: x509.Certificate) -> Path:
    """Add it to the trust list, or pin it where the file to pin is yet to be made."""
    check_dates(certificate)
    path = trust_list(settings) / f"{name}-{fingerprint(certificate)[:16]}.der"
    if settings.server_certificate is not None:
        path = _expand(settings.server_certificate)
        if path.exists() and read_certificates(path)[0] != certificate:
            raise LinkError(f"{path} pins another certificate. To replace it, remove that file first")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        encoding = serialization.Encoding.PEM if path.suffix == ".pem" else DER
        store(path, certificate.public_bytes(encoding), 0o644)
    return path


def _issued(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
        check_dates(issuer)
        authority = issuer.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except (ValueError, TypeError, InvalidSignature, LinkError, x509.ExtensionNotFound):
        return False
    # Many servers mark their own certificate as an authority. Trusting one is not trusting what it signs.
    return authority and not _alternative_names(issuer, x509.UniformResourceIdentifier)


def _names_host(certificate: x509.Certificate, url: str) -> bool:
    names = _alternative_names(certificate, x509.DNSName) + _alternative_names(certificate, x509.IPAddress)
    return urlsplit(url).hostname in [name.lower() for name in names]


def _check_revocation(path: Path, certificate: x509.Certificate, issuer: x509.Certificate) -> None:
    data = path.read_bytes()
    try:
        revoked = (x509.load_pem_x509_crl if b"-----BEGIN" in data else x509.load_der_x509_crl)(data)
    except ValueError:
        raise LinkError(f"{path} is not a revocation list in PEM or DER") from None
    listed = revoked.get_revoked_certificate_by_serial_number(certificate.serial_number) is not None
    if listed and revoked.issuer == issuer.subject:
        raise LinkError(f"the server's certificate is revoked by {path}")
