"""What the agent relies on in asyncua, so that a new version fails here and says what has changed."""

import ast
from pathlib import Path

import pytest
from asyncua import ua
from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.crypto.security_policies import SecurityPolicyNone

from offnominal.connections import opcua
from offnominal.connections.opcua import pki
from offnominal.connections.opcua.login import POLICIES, WITHDRAWN


def test_no_private_attribute_or_name_of_the_library_is_used():
    found = []
    for path in Path(opcua.__file__).parent.glob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)}
        own |= {
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute)
            and isinstance(node.ctx, ast.Store)
            and ast.unparse(node.value) == "self"
        }
        # Those of the link's base class, and of a named tuple.
        own |= {"_up", "_tell", "_replace"}
        names = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
        names += [node.name for node in nodes if isinstance(node, ast.alias)]
        found += [f"{path.name}: {name}" for name in names if name[0] == "_" != name[1] and name not in own]
    assert not found


def test_a_connection_heeds_limits_that_are_changed_after_it_was_made():
    limits = TransportLimits()
    connection = SecureConnection(SecurityPolicyNone(), limits)
    limits.max_send_buffer = 8192
    first_chunk = connection.message_to_binary(bytes(20000))
    assert int.from_bytes(first_chunk[4:8], "little") <= 8192, (
        "Channel._heed has no effect on asyncua's chunks"
    )


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    return pki.kept_identity(tmp_path_factory.mktemp("pki"), "agent")


@pytest.mark.parametrize("policy", (POLICIES | WITHDRAWN).values())
def test_a_security_policy_asks_no_more_of_a_certificate_than_its_key_and_its_bytes(own, policy):
    made = policy(
        own.certificate,
        own.certificate,
        own.key,
        ua.MessageSecurityMode.Sign,
        host_cert_chain=[own.certificate],
    )
    assert made.peer_certificate == made.host_certificate_chain[0] == own.certificate.der
    cryptography = made.asymmetric_cryptography
    cryptography.verify(b"words", cryptography.signature(b"words"))
    assert cryptography.decrypt(cryptography.Encryptor.encrypt(b"words")) == b"words"
