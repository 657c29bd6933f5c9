"""A certificate as a server shows it, which need not be strict DER.

cryptography refuses what many controllers ship, such as a default value that is spelt out. The few facts that
a pinned certificate is needed for are therefore read here, by the looser rules of BER.
"""

import base64
import datetime
import hashlib
import ipaddress
import re
import warnings
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa

from offnominal.connections.base import LinkError
from offnominal.connections.opcua.wire import printable

_SEQUENCE, _UTC_TIME, _VERSION, _EXTENSIONS = 0x30, 0x17, 0xA0, 0xA3
_DNS_NAME, _URI, _IP_ADDRESS = 0x82, 0x86, 0x87
_ALTERNATIVE_NAMES = bytes.fromhex("551d11")
_RSA = bytes.fromhex("2a864886f70d0101")
_UNREADABLE = (ValueError, IndexError, RecursionError)


class _Element(NamedTuple):
    tag: int
    content: bytes
    end: int


def _element(data: bytes, at: int = 0) -> _Element:
    tag, size = data[at], data[at + 1]
    start = at + 2
    if size == 0x80:
        # No length is given, and two zeros end it.
        end = start
        while data[end : end + 2] != bytes(2):
            end = _element(data, end).end
        return _Element(tag, data[start:end], end + 2)
    if size > 0x80:
        start += size - 0x80
        size = int.from_bytes(data[at + 2 : start])
    if start + size > len(data):
        raise ValueError("cut short")
    return _Element(tag, data[start : start + size], start + size)


def _elements(data: bytes) -> Iterator[_Element]:
    at = 0
    while at < len(data):
        yield (element := _element(data, at))
        at = element.end


def _time(element: _Element) -> datetime.datetime:
    text = element.content.decode("ascii")
    if element.tag == _UTC_TIME:
        text = ("20" if text < "50" else "19") + text
    digits = re.split(r"\D", text)[0].ljust(14, "0")
    return datetime.datetime.strptime(digits + "Z", "%Y%m%d%H%M%S%z")


def _rsa_key(info: bytes) -> rsa.RSAPublicKey | None:
    algorithm, bits = _elements(info)
    if not _element(algorithm.content).content.startswith(_RSA):
        return None
    modulus, exponent = (
        int.from_bytes(each.content) for each in _elements(_element(bits.content, 1).content)
    )
    return rsa.RSAPublicNumbers(exponent, modulus).public_key()


def _alternative_names(fields: list[_Element]) -> Iterator[_Element]:
    for field in fields:
        if field.tag == _EXTENSIONS:
            for extension in _elements(_element(field.content).content):
                kind, *_, value = _elements(extension.content)
                if kind.content == _ALTERNATIVE_NAMES:
                    yield from _elements(_element(value.content).content)


class Certificate:
    def __init__(self, der: bytes) -> None:
        self.der = der
        signed = _element(_element(der).content)
        fields = [field for field in _elements(signed.content) if field.tag != _VERSION]
        _serial, _algorithm, _issuer, validity, _subject, key, *optional = fields
        self.valid_from, self.valid_to = map(_time, _elements(validity.content))
        self.key = _rsa_key(key.content)
        self.uris: list[str] = []
        self.hosts: list[str] = []
        for name in _alternative_names(optional):
            if name.tag == _URI:
                self.uris.append(name.content.decode(errors="replace"))
            elif name.tag == _DNS_NAME:
                self.hosts.append(name.content.decode(errors="replace").lower())
            elif name.tag == _IP_ADDRESS and len(name.content) in (4, 16):
                self.hosts.append(str(ipaddress.ip_address(name.content)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Certificate) and self.der == other.der

    def __hash__(self) -> int:
        return hash(self.der)

    # These two are all that asyncua's security policies ask of a certificate.
    def public_key(self) -> rsa.RSAPublicKey | None:
        return self.key

    def public_bytes(self, encoding: object) -> bytes:
        return self.der

    @cached_property
    def strict(self) -> x509.Certificate | None:
        """As cryptography reads it, if it does. Only then can it be part of a chain."""
        try:
            with warnings.catch_warnings(action="ignore"):
                certificate = x509.load_der_x509_certificate(self.der)
                _ = certificate.subject, certificate.issuer, certificate.extensions, certificate.serial_number
        except (ValueError, x509.InvalidVersion, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
            return None
        return certificate

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.der).hexdigest()

    def pem(self) -> bytes:
        return (
            b"-----BEGIN CERTIFICATE-----\n" + base64.encodebytes(self.der) + b"-----END CERTIFICATE-----\n"
        )

    def facts(self) -> dict[str, str]:
        loose = "(the certificate is not strict DER)"
        found = {
            "subject": self.strict.subject.rfc4514_string() if self.strict else loose,
            "issuer": self.strict.issuer.rfc4514_string() if self.strict else loose,
            "URI": " ".join(self.uris),
            "valid": f"{self.valid_from:%F} to {self.valid_to:%F}",
            "key": f"RSA, {self.key.key_size} bits" if self.key else "not RSA",
            "SHA-256": self.fingerprint,
            # What most servers call the thumbprint.
            "SHA-1": hashlib.sha1(self.der, usedforsecurity=False).hexdigest(),
        }
        return {key: printable(fact) for key, fact in found.items()}


def parse_chain(data: bytes | None) -> list[Certificate]:
    """Certificates laid end to end, as far as they can be read."""
    found = []
    while data and data[0] == _SEQUENCE:
        try:
            end = _element(data).end
            found.append(Certificate(data[:end]))
        except _UNREADABLE:
            break
        data = data[end:]
    return found


def read_chain(path: Path) -> list[Certificate]:
    data = path.read_bytes()
    if blocks := re.findall(rb"-----BEGIN (?:X509 )?CERTIFICATE-----(.*?)-----END", data, re.DOTALL):
        try:
            data = b"".join(map(base64.b64decode, blocks))
        except ValueError:
            data = b""
    if not (found := parse_chain(data)):
        raise LinkError(f"{path} is not a certificate in PEM or DER")
    return found
