import datetime
import ipaddress
import stat

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from offnominal.connections.base import LinkError
from offnominal.connections.opcua import pki
from tests.connections.support import connection

NOW = datetime.datetime.now(datetime.UTC)
DAY = datetime.timedelta(days=1)
HOST = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
URI = x509.UniformResourceIdentifier("urn:plc")


def issue(name, issuer=None, names=(URI, HOST), authority=False, until=NOW + DAY):
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    signer, signing_key = (issuer[0].subject, issuer[1]) if issuer else (subject, key)
    builder = x509.CertificateBuilder(
        signer, subject, key.public_key(), x509.random_serial_number(), NOW - 9 * DAY, until
    )
    builder = builder.add_extension(x509.BasicConstraints(authority, None), True)
    if names:
        builder = builder.add_extension(x509.SubjectAlternativeName(names), False)
    return builder.sign(signing_key, hashes.SHA256()), key


def check(folder, shown, *trusted, **keys):
    (folder / "trusted").mkdir(exist_ok=True)
    for k, (certificate, _) in enumerate(trusted):
        (folder / "trusted" / f"{k}.pem").write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    pki.check_server(
        connection(protocol="opcua", url="opc.tcp://127.0.0.1", pki=folder, **keys), "dcs", shown[0]
    )


def test_the_agent_s_certificate_is_made_once_and_its_key_is_private(tmp_path):
    first = pki.kept_identity(tmp_path / "pki", "agent")
    assert pki.kept_identity(tmp_path / "pki", "agent").certificate == first.certificate
    assert stat.S_IMODE((tmp_path / "pki" / "agent.key").stat().st_mode) == 0o600
    (tmp_path / "pki" / "agent.key").write_text("secret nonsense")
    with pytest.raises(LinkError, match=r"agent.key is not an unencrypted RSA key in PEM or DER$"):
        pki.kept_identity(tmp_path / "pki", "agent")


def test_an_unknown_server_is_refused_with_its_fingerprint_and_the_command_that_trusts_it(tmp_path):
    server = issue("plc")
    shown = server[0].fingerprint(hashes.SHA256()).hex()
    with pytest.raises(LinkError, match=f"offnominal trust .* dcs --fingerprint {shown}"):
        check(tmp_path, server, issue("plc"))
    check(tmp_path, server, server)


def test_a_pinned_certificate_overrules_the_trust_list(tmp_path):
    pinned, other = issue("plc"), issue("plc")
    (tmp_path / "plc.der").write_bytes(pinned[0].public_bytes(pki.DER))
    check(tmp_path, pinned, server_certificate=tmp_path / "plc.der")
    with pytest.raises(LinkError, match="is not the one in"):
        check(tmp_path, other, other, server_certificate=tmp_path / "plc.der")


def test_an_expired_certificate_is_refused_though_trusted(tmp_path):
    server = issue("plc", until=NOW - DAY)
    with pytest.raises(LinkError, match="valid only from"):
        check(tmp_path, server, server)


def test_an_authority_vouches_only_for_the_named_host_until_it_revokes(tmp_path):
    site = issue("site", names=(), authority=True)
    server = issue("plc", site)
    check(tmp_path, server, site)
    with pytest.raises(LinkError, match="issued for another host"):
        check(tmp_path, issue("other", site, names=[URI, x509.DNSName("other")]))
    with pytest.raises(LinkError, match="not trusted"):
        check(tmp_path, issue("plc", issue("site", names=(), authority=True)))
    entry = x509.RevokedCertificateBuilder(server[0].serial_number, NOW).build()
    revoked = x509.CertificateRevocationListBuilder(site[0].subject, NOW, NOW + DAY, [], [entry])
    (tmp_path / "trusted" / "site.crl").write_bytes(
        revoked.sign(site[1], hashes.SHA256()).public_bytes(pki.DER)
    )
    with pytest.raises(LinkError, match="revoked"):
        check(tmp_path, server)


def test_a_trusted_server_cannot_vouch_for_another(tmp_path):
    server = issue("plc", authority=True)
    with pytest.raises(LinkError, match="not trusted"):
        check(tmp_path, issue("other", server), server)
