import datetime
import functools
import ipaddress
import stat

import pytest
from asyncua import ua
from asyncua.crypto import uacrypto
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from offnominal.connections.base import LinkError
from offnominal.connections.opcua import pki, trust
from offnominal.connections.opcua.certificate import parse_chain, read_chain
from offnominal.connections.opcua.login import Ticket, strongest
from tests.connections.opcua.support import at, url
from tests.connections.support import asynchronous, connection, reading

NOW = datetime.datetime.now(datetime.UTC)
DAY = datetime.timedelta(days=1)
HOST = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
URI = x509.UniformResourceIdentifier("urn:plc")


@functools.cache
def rsa_key(size):
    return rsa.generate_private_key(65537, size)


def issue(name, issuer=None, names=(URI, HOST), authority=False, until=NOW + DAY, size=2048, depth=None):
    """Servers share a key, since RSA keys are slow to make."""
    key = rsa_key(size) if names else ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    signer, signing_key = (issuer[0].subject, issuer[1]) if issuer else (subject, key)
    builder = x509.CertificateBuilder(
        signer, subject, key.public_key(), x509.random_serial_number(), NOW - 9 * DAY, until
    )
    builder = builder.add_extension(x509.BasicConstraints(authority, depth), True)
    if names:
        builder = builder.add_extension(x509.SubjectAlternativeName(names), False)
    return builder.sign(signing_key, hashes.SHA256()), key


def authority(name, issuer=None, **keys):
    return issue(name, issuer, names=(), authority=True, **keys)


def der(issued):
    return issued[0].public_bytes(serialization.Encoding.DER)


def keep(folder, *certificates):
    folder.mkdir(exist_ok=True)
    for k, (certificate, _) in enumerate(certificates):
        (folder / f"{k}.pem").write_bytes(certificate.public_bytes(serialization.Encoding.PEM))


def check(folder, shown, *trusted, sent=(), **keys):
    keep(folder / "trusted", *trusted)
    settings = connection(protocol="opcua", url="opc.tcp://127.0.0.1", pki=folder, **keys)
    own, *issuers = parse_chain(b"".join(map(der, [shown, *sent])))
    return trust.check_server(
        settings, "dcs", trust.Offer(keys.get("policy", "Basic256Sha256"), own, issuers, "urn:plc")
    )


def revoke(folder, issuer, revoked):
    entry = x509.RevokedCertificateBuilder(revoked[0].serial_number, NOW).build()
    listed = x509.CertificateRevocationListBuilder(issuer[0].subject, NOW, NOW + DAY, [], [entry])
    (folder / "site.crl").write_bytes(
        listed.sign(issuer[1], hashes.SHA256()).public_bytes(serialization.Encoding.DER)
    )


def test_the_agent_s_certificate_is_made_once_and_its_key_is_private(tmp_path):
    first = pki.kept_identity(tmp_path / "pki", "agent")
    assert pki.kept_identity(tmp_path / "pki", "agent").certificate == first.certificate
    assert not first.certificate.strict.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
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
    (tmp_path / "plc.der").write_bytes(der(pinned))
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
    revoke(tmp_path / "trusted", site, server)
    with pytest.raises(LinkError, match="revoked"):
        check(tmp_path, server)


def test_a_trusted_server_cannot_vouch_for_another(tmp_path):
    server = issue("plc", authority=True)
    with pytest.raises(LinkError, match="not trusted"):
        check(tmp_path, issue("other", server), server)


@pytest.mark.parametrize(
    ("flaw", "keys", "words"),
    [
        ("expired", {"until": NOW - DAY}, "valid only from"),
        ("key_size", {"size": 1024}, "has a key of 1024 bits"),
        ("uri", {"names": [HOST]}, "has no application URI"),
        (
            "uri",
            {"names": [HOST, x509.UniformResourceIdentifier("urn:x")]},
            "but the server calls itself urn:plc",
        ),
    ],
)
def test_a_flaw_is_accepted_only_by_name_in_a_pinned_certificate_and_with_a_warning(
    tmp_path, flaw, keys, words
):
    site = authority("site")
    server = issue("plc", site, **keys)
    with pytest.raises(LinkError, match=f"{words}.* pin it"):
        check(tmp_path, server, site, accept_certificate=[flaw])
    others = [word for word in ("expired", "key_size", "uri") if word != flaw]
    with pytest.raises(LinkError, match=rf"{words}.* give accept_certificate: \[{flaw}\]"):
        check(tmp_path, server, server, accept_certificate=others)
    (warning,) = check(tmp_path, server, server, accept_certificate=[flaw])
    assert words in warning


def test_basic256_takes_the_short_keys_of_its_time(tmp_path):
    server = issue("plc", size=1024)
    assert check(tmp_path, server, server, policy="Basic256") == []


def test_a_chain_is_completed_by_the_server_or_from_the_issuers_folder(tmp_path):
    root = authority("root")
    site = authority("site", root)
    server = issue("plc", site)
    with pytest.raises(LinkError, match="not trusted"):
        check(tmp_path, server, sent=[site, root])
    with pytest.raises(LinkError, match="not trusted"):
        check(tmp_path, server, root)
    assert check(tmp_path, server, root, sent=[site]) == []
    keep(tmp_path / "issuers", site)
    assert check(tmp_path, server, root) == []


@pytest.mark.parametrize("trusted", [[0], [0, 1], [0, 1, 2]])
def test_a_revoked_issuer_vouches_for_nothing_whichever_of_the_chain_are_trusted(tmp_path, trusted):
    root = authority("root")
    site = authority("site", root)
    chain = [root, site, issue("plc", site)]
    keep(tmp_path / "issuers", site)
    revoke(tmp_path / "issuers", root, site)
    with pytest.raises(LinkError, match="comes from CN=site, which is revoked"):
        check(tmp_path, chain[2], *(chain[k] for k in trusted))


@pytest.mark.parametrize(
    ("above", "between", "words"),
    [
        ({}, {"until": NOW - DAY}, "CN=site, which is valid only"),
        ({"depth": 0}, {}, "CN=root, which may not"),
    ],
)
def test_every_issuer_of_a_chain_must_be_fit(tmp_path, above, between, words):
    root = authority("root", **above)
    site = authority("site", root, **between)
    with pytest.raises(LinkError, match=words):
        check(tmp_path, issue("plc", site), root, sent=[site])


def loosened(strict):
    """The same certificate in ways that controllers write it, and that DER forbids."""
    critical = bytes.fromhex("551d130101ff")
    body = strict[4:]
    return [
        strict.replace(critical, critical[:-1] + b"\0"),
        strict.replace(critical, critical[:-1] + b"\1"),
        strict.replace(b"\x0c\x03plc", b"\x13\x03p_c"),
        b"\x30\x84" + len(body).to_bytes(4) + body,
        b"\x30\x80" + body + bytes(2),
    ]


def test_a_certificate_that_is_not_strict_der_gives_the_same_facts(tmp_path):
    server = issue("plc")
    for data in loosened(der(server)):
        (loose,) = parse_chain(data)
        assert loose.strict is None
        assert (loose.key, loose.uris, loose.hosts) == (server[0].public_key(), ["urn:plc"], ["127.0.0.1"])
        assert loose.valid_to == server[0].not_valid_after_utc
        (tmp_path / "plc.pem").write_bytes(loose.pem())
        assert read_chain(tmp_path / "plc.pem") == [loose]
    assert not any(parse_chain(der(server)[:size]) for size in range(len(der(server))))


@asynchronous
async def test_a_server_whose_certificate_is_expired_and_not_strict_der_works_once_pinned(
    tmp_path, monkeypatch
):
    """The agent's own certificate is an authority here, as those of the first release are."""
    monkeypatch.setenv("SECRET", "open")
    (loose,) = parse_chain(loosened(der(issue("plc", until=NOW - DAY)))[0])
    (tmp_path / "agent.der").write_bytes(der(issue("agent", authority=True)))
    plain_key = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (tmp_path / "agent.key").write_bytes(rsa_key(2048).private_bytes(*plain_key))
    (tmp_path / "plc.der").write_bytes(loose.der)
    keys = {
        "protocol": "opcua",
        "pki": tmp_path,
        "timeout": "30 s",
        "user": "agent",
        "password_env": "SECRET",
    }
    keys["server_certificate"] = tmp_path / "plc.der"
    loose.strict = loose
    monkeypatch.setattr(uacrypto, "check_certificate", lambda *_: None)
    with monkeypatch.context() as patched:
        patched.setattr(pki, "kept_identity", lambda *_: pki.Identity(loose, rsa_key(2048), []))
        simulator = await connection(**keys, url=url(1)).server([at("A")], [], 0).__aenter__()
    try:
        await simulator.serve([2.5])
        async with reading(
            {**keys, "url": url(simulator.port), "accept_certificate": ["expired"]}, [at("A")]
        ) as (link, reader):
            assert await reader.read() == [2.5], link.problem
            assert ["valid only from" in notice for notice in link.notices] == [True]
    finally:
        await simulator.__aexit__()


@pytest.mark.parametrize(
    ("offered", "chosen"),
    [
        (["None", "Basic128Rsa15"], "Basic128Rsa15"),
        (["Basic128Rsa15", "ECC_nistP256", "Basic256"], "Basic256"),
        (["None", "Basic256", ""], "Basic256Sha256"),
        (["", "Aes256_Sha256_RsaPss"], "Aes256_Sha256_RsaPss"),
    ],
)
@pytest.mark.parametrize("kind", [ua.UserTokenType.UserName, ua.UserTokenType.Certificate])
def test_token_policies_are_ranked(offered, chosen, kind):
    policies = [ua.UserTokenPolicy(name, kind, SecurityPolicyUri=name and f"ua#{name}") for name in offered]
    ticket = Ticket(b"", b"", parse_chain(der(issue("plc")))[0], policies, 10)
    assert strongest(ticket, kind, "ua#Basic256Sha256", "the log-in")[1] == f"ua#{chosen}"
