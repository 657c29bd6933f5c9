"""The judgement of a server's certificate (OPC 10000-4, 6.1.3)."""

import datetime
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes

from offnominal.connections.base import LinkError
from offnominal.connections.opcua.certificate import Certificate, read_chain
from offnominal.connections.opcua.pki import located, store
from offnominal.connections.opcua.settings import OpcuaConnection
from offnominal.connections.opcua.wire import printable

_SUFFIXES = (".der", ".pem", ".crt", ".cer")
_LONGEST_CHAIN = 8


class Offer(NamedTuple):
    """What a server shows at the endpoint that was chosen."""

    policy: str
    certificate: Certificate
    issuers: Sequence[Certificate]
    application_uri: str


def check_server(settings: OpcuaConnection, name: str, offer: Offer) -> list[str]:
    """Refuse a server that is neither pinned nor vouched for. Gives a warning for each accepted flaw."""
    certificate = offer.certificate
    command = settings.trust_command(name, certificate.fingerprint)
    if settings.pin is None:
        return flaws_accepted(settings, offer, pinned=_check_trust_list(settings, offer, command))
    if not located(settings.pin).exists():
        raise LinkError(
            f"{settings.pin} does not exist. To pin the certificate there, if the server shows the same "
            f"fingerprint, run: {command}"
        )
    if certificate != read_chain(located(settings.pin))[0]:
        raise LinkError(
            f"the server's certificate (SHA-256 {certificate.fingerprint}) is not the one in {settings.pin}"
        )
    return flaws_accepted(settings, offer, pinned=True)


def trust(settings: OpcuaConnection, name: str, offer: Offer) -> Path:
    """Add it to the trust list, or pin it where the file to pin is yet to be made."""
    flaws_accepted(settings, offer, pinned=True)
    certificate = offer.certificate
    path = located(settings.pki) / "trusted" / f"{name}-{certificate.fingerprint[:16]}.der"
    if settings.pin is not None:
        path = located(settings.pin)
        if path.exists() and read_chain(path)[0] != certificate:
            raise LinkError(f"{path} pins another certificate. To replace it, remove that file first")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        store(path, certificate.pem() if path.suffix == ".pem" else certificate.der, 0o644)
    return path


def flaws_accepted(settings: OpcuaConnection, offer: Offer, pinned: bool) -> list[str]:
    if offer.certificate.key is None:
        raise LinkError("the server's certificate has no RSA key, which every supported policy needs")
    flaws = dict(_flaws(offer))
    if any(not pinned or word not in settings.accept_certificate for word in flaws):
        key = f"accept_certificate: [{', '.join(flaws)}]"
        remedy = f"give {key}" if pinned else f"pin it with `offnominal trust` and give {key}"
        raise LinkError(
            f"the server's certificate {', and '.join(flaws.values())}. If it cannot be replaced, {remedy}"
        )
    return [f"the server's certificate {flaw}. accept_certificate lets it pass" for flaw in flaws.values()]


def _flaws(offer: Offer) -> Iterator[tuple[str, str]]:
    certificate = offer.certificate
    if not _is_current(certificate):
        yield "expired", f"is valid only from {certificate.valid_from:%F} to {certificate.valid_to:%F}"
    least = 1024 if offer.policy == "Basic256" else 2048
    if certificate.key and not least <= certificate.key.key_size <= 4096:
        size = certificate.key.key_size
        yield "key_size", f"has a key of {size} bits, where {offer.policy} needs {least} to 4096"
    if not certificate.uris:
        yield "uri", "has no application URI"
    elif unquote(offer.application_uri) not in map(unquote, certificate.uris):
        ours, theirs = printable(certificate.uris[0]), printable(offer.application_uri)
        yield "uri", f"has the application URI {ours}, but the server calls itself {theirs}"


def _is_current(certificate: Certificate) -> bool:
    # A certificate made a moment ago by a server whose clock is ahead is not a reason to refuse it.
    start = certificate.valid_from - datetime.timedelta(days=1)
    return start <= datetime.datetime.now(datetime.UTC) <= certificate.valid_to


def _check_trust_list(settings: OpcuaConnection, offer: Offer, command: str) -> bool:
    """True if the list holds this very certificate, and False if an authority vouches for it."""
    certificate, folder = offer.certificate, located(settings.pki)
    trusted = _certificates_in(folder / "trusted")
    known = list(dict.fromkeys([*trusted, *_certificates_in(folder / "issuers"), *offer.issuers]))
    known = [each for each in known if each != certificate]
    chains = list(_chains([certificate], known))
    lists = [path for part in ("trusted", "issuers") for path in sorted((folder / part).glob("[!.]*.crl"))]
    for chain in chains:
        _check_revocations(chain, lists)
    if certificate in trusted:
        return True
    vouching = [chain for chain in chains if chain[-1] in trusted]
    objections = [_objection(chain, settings, offer.policy) for chain in vouching]
    if "" in objections:
        return False
    why = objections[0] if objections else "is not trusted"
    raise LinkError(
        f"the server's certificate {why}. Its SHA-256 fingerprint is {certificate.fingerprint}. If the "
        f"server shows the same, run: {command}"
    )


def _certificates_in(folder: Path) -> list[Certificate]:
    files = sorted(path for path in folder.glob("[!.]*") if path.is_file() and path.suffix in _SUFFIXES)
    return [certificate for path in files for certificate in read_chain(path)]


def _chains(chain: list[Certificate], known: list[Certificate]) -> Iterator[list[Certificate]]:
    """The ways up from a certificate, of every length. Each issuer is tried once, which bounds the work."""
    for issuer in list(known):
        if issuer in known and len(chain) < _LONGEST_CHAIN and _issued(chain[-1], issuer):
            known.remove(issuer)
            yield [*chain, issuer]
            yield from _chains([*chain, issuer], known)


def _issued(certificate: Certificate, issuer: Certificate) -> bool:
    # Many servers mark their own certificate as an authority. Trusting one is not trusting what it signs.
    if certificate.strict is None or issuer.strict is None or issuer.uris:
        return False
    try:
        certificate.strict.verify_directly_issued_by(issuer.strict)
        return issuer.strict.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.ExtensionNotFound):
        return False


def _objection(chain: list[Certificate], settings: OpcuaConnection, policy: str) -> str:
    """Why a chain that ends at a trusted authority does not vouch for its first certificate."""
    if urlsplit(settings.endpoint).hostname not in chain[0].hosts:
        return "was issued for another host"
    for between, (subject, issuer) in enumerate(pairwise(chain)):
        assert subject.strict is not None
        assert issuer.strict is not None
        source = f"comes from {issuer.facts()['subject']}"
        if not _is_current(issuer):
            return f"{source}, which is valid only from {issuer.valid_from:%F} to {issuer.valid_to:%F}"
        if not _may_issue(issuer.strict, between):
            return f"{source}, which may not issue it"
        weak_key = issuer.key is not None and issuer.key.key_size < 2048
        weak_hash = isinstance(subject.strict.signature_hash_algorithm, hashes.SHA1 | hashes.MD5)
        if (weak_key or weak_hash) and policy != "Basic256":
            return f"{source}, whose key or signature is too weak for {policy}"
    return ""


def _may_issue(issuer: x509.Certificate, authorities_below: int) -> bool:
    for extension in issuer.extensions:
        rule = extension.value
        if isinstance(rule, x509.KeyUsage) and not rule.key_cert_sign:
            return False
        most = rule.path_length if isinstance(rule, x509.BasicConstraints) else None
        if most is not None and authorities_below > most:
            return False
    return True


def _check_revocations(chain: list[Certificate], lists: list[Path]) -> None:
    """Of the chain's last link. The links below it are those of shorter chains."""
    subject, issuer = chain[-2].strict, chain[-1].strict
    assert subject is not None
    assert issuer is not None
    for path in lists:
        data = path.read_bytes()
        try:
            revoked = (x509.load_pem_x509_crl if b"-----BEGIN" in data else x509.load_der_x509_crl)(data)
        except ValueError:
            raise LinkError(f"{path} is not a revocation list in PEM or DER") from None
        if revoked.issuer == issuer.subject and any(
            e.serial_number == subject.serial_number for e in revoked
        ):
            if len(chain) == 2:
                raise LinkError(f"the server's certificate is revoked by {path}")
            authority = chain[-2].facts()["subject"]
            raise LinkError(f"the server's certificate comes from {authority}, which is revoked by {path}")
