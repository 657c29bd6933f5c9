"""TLS and log-ins against Mosquitto, and mistakes in `mqtt:`."""

import datetime
import json
import subprocess

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from offnominal.config import load
from offnominal.connections.mqtt.session import login_problem
from offnominal.connections.mqtt.settings import MqttSettings
from offnominal.errors import ConfigError
from tests.peers import PASSWORD
from tests.peers.mqtt import Mosquitto


def issue(folder, name, issuer=None):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer_name, issuer_key = issuer or (subject, key)
    day = datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(issuer_name, subject, key.public_key(), 1 + len(name), now - day, now + day)
        .add_extension(x509.BasicConstraints(ca=issuer is None, path_length=None), critical=True)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
        .sign(issuer_key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    (folder / f"{name}.der").write_bytes(certificate.public_bytes(serialization.Encoding.DER))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return subject, key


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A broker that wants TLS, a certificate and a password, and settings that satisfy it."""
    folder = tmp_path_factory.mktemp("site")
    authority = issue(folder, "authority")
    issue(folder, "localhost", authority)
    issue(folder, "agent", authority)
    issue(folder, "stranger")
    (folder / "password").write_text(f"{PASSWORD}\n")
    (folder / "wrong").write_text("guess")
    files = {"cafile": "authority.pem", "certfile": "localhost.pem", "keyfile": "localhost.key"}
    lines = [f"{key} {folder / name}" for key, name in {**files, "password_file": "users"}.items()]
    broker = Mosquitto(folder, "\n".join([*lines, "require_certificate true"]))
    subprocess.run(["mosquitto_passwd", "-c", "-b", folder / "users", "dryer", PASSWORD], check=True)
    settings = {"host": "localhost", "port": broker.port, "user": "dryer", "password_file": "password"}
    settings |= {"ca_certificate": "authority.pem", "certificate": "agent.pem", "private_key": "agent.key"}
    with broker:
        yield lambda changes: MqttSettings.model_validate(settings | changes, context={"folder": folder})


PINNED = {"ca_certificate": None, "host": "127.0.0.1"}
ANONYMOUS = {"certificate": None, "private_key": None}


@pytest.mark.parametrize(
    "changes", [{}, {"ca_certificate": "authority.der"}, PINNED | {"server_certificate": "localhost.der"}]
)
def test_a_trusted_broker_is_accepted(site, changes):
    assert login_problem(site(changes)) == ""


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"ca_certificate": None}, "its certificate is not trusted"),
        ({"ca_certificate": "stranger.pem"}, "its certificate is not trusted"),
        ({"host": "127.0.0.1"}, "not valid for '127.0.0.1'"),
        (PINNED | {"server_certificate": "stranger.pem"}, "is not server_certificate"),
        ({"ca_certificate": "password"}, "holds no certificate"),
        ({"private_key": "stranger.key"}, "are not a PEM certificate and its unencrypted key"),
        ({"private_key": "absent.key"}, "absent.key: no such file"),
        (ANONYMOUS, "may want a certificate"),
        (ANONYMOUS | {"security": "none", "ca_certificate": None}, "may need TLS"),
        ({"password_file": "wrong"}, "it refuses the log-in: not authorized"),
        ({"password_file": "$NO_SUCH_FOLDER/mqtt"}, "$NO_SUCH_FOLDER is not set"),
    ],
)
def test_a_refusal_names_its_cause(site, changes, problem):
    found = login_problem(site(changes))
    assert problem in found
    assert PASSWORD not in found


@pytest.mark.parametrize(
    ("changes", "mistake"),
    [
        ({"host": "mqtt://broker:1883"}, "is not a host"),
        ({"host": "dryer:secret@broker"}, "may not hold a log-in"),
        ({"group": "mill/north"}, "cannot be part of a topic"),
        ({"format": "json", "topic": "mill/#"}, "is not a topic"),
        ({"topic": "mill"}, "is only for format: json"),
        ({"user": "dryer"}, "needs one of password_file and password_env"),
        ({"security": "none", "ca_certificate": "ca.pem"}, "has no effect"),
        ({"signals": ["flwo"]}, 'mqtt.signals[0]: "flwo" matches no signal. Did you mean "flow"?'),
        ({"signals": ["flow", "bowl.*"]}, 'mqtt.signals[1]: "bowl.*" matches no signal'),
        ({"signals": ["high"]}, "every alarm and hint is published"),
        ({"units": {"flow": "t/h"}}, "is not among `signals`"),
    ],
)
def test_a_mistake_in_the_settings_is_named(tmp_path, changes, mistake):
    plant = {
        "scans": {"main": {"poll": "1 s"}},
        "tags": {"flow": {}},
        "alarms": {"high": {"when": "flow > 1"}},
    }
    (tmp_path / "plant.yaml").write_text(json.dumps(plant | {"mqtt": {"host": "broker"} | changes}))
    with pytest.raises(ConfigError) as refusal:
        load(tmp_path / "plant.yaml")
    assert mistake in str(refusal.value)
    assert "secret" not in str(refusal.value)
