"""Opens a secure channel and logs in, with asyncua's client but none of its watchdogs or reconnection."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509

from offnominal.connections.base import LinkError, drop
from offnominal.connections.opcua import pki
from offnominal.connections.opcua.settings import DEFAULT_PORT, OpcuaConnection
from offnominal.errors import listing

POLICIES = {
    "Aes256_Sha256_RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
    "Aes128_Sha256_RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
}
MODES = {
    "sign_and_encrypt": ua.MessageSecurityMode.SignAndEncrypt,
    "sign": ua.MessageSecurityMode.Sign,
    "none": ua.MessageSecurityMode.None_,
}
LOGIN_RETRY = 30.0
"""Seconds between attempts with a password that was refused, since quick ones get the account locked."""
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")

# Its debug messages hold whole requests, passwords included, and its errors repeat ours with a traceback.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)


def status_name(code: int) -> str:
    name = ua.status_codes.code_to_name_doc.get(code & 0xFFFF0000)
    return str(name[0]) if name else f"{'Bad' if code >> 31 else 'Uncertain'} (0x{code:08X})"


def new_client(settings: OpcuaConnection) -> Client:
    parts = urlsplit(settings.url)
    url = settings.url if parts.port else parts._replace(netloc=f"{parts.netloc}:{DEFAULT_PORT}").geturl()
    client = Client(url, timeout=settings.timeout)
    client.name = client.description = "offnominal"
    client.product_uri = client.application_uri = "urn:offnominal"
    client.session_timeout = round(1000 * max(10.0, 2 * settings.timeout))
    client.uaclient.pre_request_hook = None
    return client


@asynccontextmanager
async def channel(client: Client) -> AsyncIterator[None]:
    await client.connect_socket()
    protocol = client.uaclient.protocol
    assert protocol is not None
    try:
        await client.send_hello()
        await client.open_secure_channel()
        yield
    finally:
        if (transport := protocol.transport) is not None:
            with suppress(Exception):
                await protocol.close_secure_channel()
            drop(transport)


async def discover(settings: OpcuaConnection) -> tuple[str, x509.Certificate]:
    """The best policy that the server offers, and the certificate that it shows."""
    client = new_client(settings)
    async with channel(client):
        endpoints = await client.get_endpoints()
    modes = {mode: word for word, mode in MODES.items()}
    offers = {
        (modes.get(each.SecurityMode, "invalid"), str(each.SecurityPolicyUri).rpartition("#")[2]): each
        for each in endpoints
        if str(each.EndpointUrl).startswith("opc.tcp")
    }
    wanted = [settings.policy] if settings.policy else list(POLICIES)
    for policy in wanted:
        if endpoint := offers.get((settings.security, policy)):
            return policy, pki.first_of_chain(endpoint.ServerCertificate)
    offered = [mode if mode == "none" else f"{mode} with {policy}" for mode, policy in offers]
    raise LinkError(
        f"the server does not offer security: {settings.security} with {listing(wanted)}. "
        f"It offers {listing(offered, 'and')}"
    )


async def secured_client(settings: OpcuaConnection, name: str) -> Client:
    """A client that will talk only to a server that has been checked."""
    client = new_client(settings)
    if settings.security != "none":
        # The first time, this makes a key and waits for the disk.
        own = await asyncio.to_thread(pki.own_identity, settings)
        policy, certificate = await discover(settings)
        pki.check_server(settings, name, certificate)
        client.application_uri = own.uri
        client.security_policy = POLICIES[policy](certificate, *own, MODES[settings.security])
        client.uaclient.set_security(client.security_policy)
    return client


async def log_in(client: Client, settings: OpcuaConnection) -> None:
    """Activate the client's session."""
    kind, words, secret, certificate = ua.UserTokenType.Anonymous, "an anonymous log-in", None, None
    if settings.user is not None:
        kind, words, secret = (
            ua.UserTokenType.UserName,
            f"the log-in of {settings.user}",
            pki.password(settings),
        )
        clear = client.server_policy(kind).SecurityPolicyUri == security_policies.SecurityPolicyNone.URI
        if clear and settings.security == "sign":
            raise LinkError("the server wants the password unencrypted. Use security: sign_and_encrypt")
    elif settings.user_certificate and settings.user_key:
        kind, words = ua.UserTokenType.Certificate, f"the log-in with {settings.user_certificate}"
        certificate, client.user_private_key = pki.read_identity(settings.user_certificate, settings.user_key)
    offered = dict.fromkeys(policy.TokenType for policy in client._policy_ids)
    if offered and kind not in offered:
        raise LinkError(f"the server does not take {words}, only {listing(each.name for each in offered)}")
    try:
        await client.activate_session(settings.user, secret, certificate)
    except ua.UaStatusCodeError as error:
        refusal = status_name(error.code)
        wait = LOGIN_RETRY if secret is not None and refusal in _LOGIN_REFUSALS else 0.0
        raise LinkError(f"the server refused {words} ({refusal})", wait) from None
