"""Chooses an endpoint, makes a session and logs in (OPC 10000-4, 5.6)."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from asyncua import ua
from asyncua.common.utils import create_nonce
from asyncua.crypto import security_policies as policies
from asyncua.ua.ua_binary import nodeid_to_binary, struct_to_binary
from cryptography.exceptions import InvalidSignature

from offnominal.connections.base import LinkError
from offnominal.connections.opcua import pki
from offnominal.connections.opcua.certificate import Certificate, parse_chain
from offnominal.connections.opcua.channel import Channel, opened
from offnominal.connections.opcua.settings import OpcuaConnection
from offnominal.connections.opcua.trust import Offer, check_server
from offnominal.connections.opcua.wire import ServiceError, string
from offnominal.errors import listing

POLICIES = {
    "Aes256_Sha256_RsaPss": policies.SecurityPolicyAes256Sha256RsaPss,
    "Aes128_Sha256_RsaOaep": policies.SecurityPolicyAes128Sha256RsaOaep,
    "Basic256Sha256": policies.SecurityPolicyBasic256Sha256,
}
WITHDRAWN = {"Basic256": policies.SecurityPolicyBasic256}
MODES = {
    "sign_and_encrypt": ua.MessageSecurityMode.SignAndEncrypt,
    "sign": ua.MessageSecurityMode.Sign,
    "none": ua.MessageSecurityMode.None_,
}
TOKEN_POLICIES = [*POLICIES, "Basic256", "Basic128Rsa15", "None"]
"""What can protect a password or sign a log-in, the strongest first."""
LOGIN_RETRY = 30.0
"""Seconds between attempts with a password that was refused, since quick ones get the account locked."""
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")
_GET_ENDPOINTS = ua.ObjectIds.GetEndpointsRequest_Encoding_DefaultBinary
_CREATE = ua.ObjectIds.CreateSessionRequest_Encoding_DefaultBinary
_ACTIVATE = ua.ObjectIds.ActivateSessionRequest_Encoding_DefaultBinary
_CLOSE = ua.ObjectIds.CloseSessionRequest_Encoding_DefaultBinary

Warn = Callable[[str], None]


@dataclass
class Ticket:
    """What it takes to log in to a session, on its own channel or a later one."""

    token: bytes
    nonce: bytes
    certificate: Certificate | None
    offered: list[ua.UserTokenPolicy]
    life: float
    """Seconds without a request after which the server ends the session."""


def _short(uri: str | None) -> str:
    return str(uri).rpartition("#")[2]


async def discover(settings: OpcuaConnection) -> Offer:
    """The best policy that the server offers, and the certificate that it shows."""
    async with opened(settings.endpoint, policies.SecurityPolicyNone(), settings.timeout) as channel:
        reply = await channel.call(
            _GET_ENDPOINTS, struct_to_binary(ua.GetEndpointsParameters(settings.endpoint))
        )
        count = max(0, int.from_bytes(reply.data[reply.at : reply.at + 4], "little", signed=True))
        endpoints = channel.unpack(ua.EndpointDescription, reply, count) if count else []
    modes = {mode: word for word, mode in MODES.items()}
    offers = {
        (modes.get(each.SecurityMode, "invalid"), _short(each.SecurityPolicyUri)): each
        for each in endpoints
        if str(each.EndpointUrl).startswith("opc.tcp")
    }
    wanted = [settings.policy] if settings.policy else list(POLICIES)
    for policy in wanted:
        if endpoint := offers.get((settings.security, policy)):
            if not (chain := parse_chain(endpoint.ServerCertificate)):
                raise LinkError("the server shows no readable certificate")
            return Offer(policy, chain[0], chain[1:], endpoint.Server.ApplicationUri or "")
    offered = [mode if mode == "none" else f"{mode} with {policy}" for mode, policy in offers]
    problem = (
        f"the server does not offer security: {settings.security} with {listing(wanted)}. "
        f"It offers {listing(offered, 'and') if offered else 'nothing'}"
    )
    if not settings.policy and (settings.security, "Basic256") in offers:
        problem += ". If it cannot be updated, policy: Basic256 is weak but better than security: none"
    raise LinkError(problem)


async def security(settings: OpcuaConnection, name: str, warn: Warn) -> tuple[policies.SecurityPolicy, str]:
    """A policy that will talk only to a server that has been checked, and the agent's application URI."""
    if settings.security == "none":
        return policies.SecurityPolicyNone(), "urn:offnominal"
    # The first time, this makes a key and waits for the disk.
    own = await asyncio.to_thread(pki.own_identity, settings)
    offer = await discover(settings)
    for warning in check_server(settings, name, offer):
        warn(warning)
    if offer.policy in WITHDRAWN:
        warn(f"policy: {offer.policy} rests on SHA-1 and has been withdrawn. Update the server if you can")
    kind = (POLICIES | WITHDRAWN)[offer.policy]
    mode = MODES[settings.security]
    return kind(offer.certificate, own.certificate, own.key, mode, host_cert_chain=own.issuers), own.uri


async def create_session(channel: Channel, settings: OpcuaConnection, uri: str) -> Ticket:
    policy, nonce = channel.policy, create_nonce(32)
    wish = ua.CreateSessionParameters(
        ClientDescription=ua.ApplicationDescription(
            uri, "urn:offnominal", ua.LocalizedText("offnominal"), ua.ApplicationType.Client
        ),
        EndpointUrl=settings.endpoint,
        SessionName="offnominal",
        ClientNonce=nonce,
        ClientCertificate=policy.host_certificate or None,
        RequestedSessionTimeout=1000 * max(10.0, 2 * settings.timeout),
    )
    (result,) = channel.unpack(ua.CreateSessionResult, await channel.call(_CREATE, struct_to_binary(wish)))
    channel.token = nodeid_to_binary(result.AuthenticationToken)
    if result.MaxRequestMessageSize:
        channel.largest_request = min(channel.largest_request, result.MaxRequestMessageSize)
    # These endpoints came through the secure channel, unlike those that the policy was chosen from.
    ours = [
        each
        for each in result.ServerEndpoints or ()
        if each.SecurityMode == policy.Mode and each.SecurityPolicyUri == policy.URI
    ]
    if not ours:
        raise LinkError(f"the server does not offer security: {settings.security}")
    ours.sort(key=lambda each: not str(each.EndpointUrl).startswith("opc.tcp"))
    shown = parse_chain(result.ServerCertificate or ours[0].ServerCertificate)
    if settings.security != "none":
        if not shown or shown[0].der != policy.peer_certificate:
            raise LinkError("the server's session has another certificate than its channel")
        try:
            signature = result.ServerSignature.Signature or b""
            policy.asymmetric_cryptography.verify(policy.host_certificate + nonce, signature)
        except InvalidSignature:
            raise LinkError("the server's signature of the session is wrong") from None
    return Ticket(
        token=channel.token,
        nonce=result.ServerNonce or b"",
        certificate=shown[0] if shown else None,
        offered=ours[0].UserIdentityTokens or [],
        life=result.RevisedSessionTimeout / 1000,
    )


def strongest(ticket: Ticket, kind: ua.UserTokenType, channel_policy: str, words: str) -> tuple[str, str]:
    """The id and the security policy of the best token policy of a kind."""
    if not ticket.offered:
        return "", channel_policy
    # An empty policy stands for that of the channel.
    choices = [
        (each.PolicyId, each.SecurityPolicyUri or channel_policy)
        for each in ticket.offered
        if each.TokenType == kind
    ]
    if not choices:
        kinds = dict.fromkeys(each.TokenType.name for each in ticket.offered)
        raise LinkError(f"the server does not take {words}, only {listing(kinds)}")
    if kind == ua.UserTokenType.Anonymous:
        return choices[0]
    has_key = ticket.certificate is not None and ticket.certificate.key is not None
    possible = TOKEN_POLICIES if has_key or kind == ua.UserTokenType.Certificate else ["None"]
    if usable := [choice for choice in choices if _short(choice[1]) in possible]:
        return min(usable, key=lambda choice: TOKEN_POLICIES.index(_short(choice[1])))
    wanted = listing(_short(uri) for _, uri in choices)
    lack = "which is not supported" if has_key else "but shows no RSA certificate"
    raise LinkError(f"the server wants {words} protected by {wanted}, {lack}")


def _password_token(
    ticket: Ticket, settings: OpcuaConnection, policy_id: str, uri: str, warn: Warn
) -> ua.UserNameIdentityToken:
    secret = pki.password(settings).encode()
    if _short(uri) == "None":
        if settings.security == "sign":
            raise LinkError("the server wants the password unencrypted. Use security: sign_and_encrypt")
        if settings.security == "none":
            warn("the password travels in clear, since the server offers nothing better with security: none")
        return ua.UserNameIdentityToken(policy_id, settings.user, secret, None)
    if _short(uri) == "Basic128Rsa15" and settings.security != "sign_and_encrypt":
        warn("the password is protected only by RSA-1.5, since the server offers nothing better")
    if ticket.certificate is None:
        raise LinkError("the server shows no certificate to encrypt the password for")
    sealed, algorithm = policies.encrypt_asymmetric(
        ticket.certificate.key, string(secret + ticket.nonce), uri
    )
    return ua.UserNameIdentityToken(policy_id, settings.user, sealed, algorithm)


async def log_in(channel: Channel, ticket: Ticket, settings: OpcuaConnection, warn: Warn) -> None:
    policy = channel.policy
    challenge = (ticket.certificate.der if ticket.certificate else b"") + ticket.nonce
    wish = ua.ActivateSessionParameters(LocaleIds=["en"])
    if settings.security != "none":
        signature = policy.asymmetric_cryptography.signature(challenge)
        wish.ClientSignature = ua.SignatureData(policy.AsymmetricSignatureURI, signature)
    if settings.user is not None:
        words = f"the log-in of {settings.user}"
        policy_id, uri = strongest(ticket, ua.UserTokenType.UserName, policy.URI, words)
        wish.UserIdentityToken = _password_token(ticket, settings, policy_id, uri, warn)
    elif settings.user_certificate and settings.user_key:
        words = f"the log-in with {settings.user_certificate}"
        policy_id, uri = strongest(ticket, ua.UserTokenType.Certificate, policy.URI, words)
        user = pki.read_identity(settings.user_certificate, settings.user_key)
        signature, algorithm = policies.sign_asymmetric(user.key, challenge, uri)
        wish.UserIdentityToken = ua.X509IdentityToken(policy_id, user.certificate.der)
        wish.UserTokenSignature = ua.SignatureData(algorithm, signature)
    else:
        words = "an anonymous log-in"
        policy_id, _ = strongest(ticket, ua.UserTokenType.Anonymous, policy.URI, words)
        wish.UserIdentityToken = ua.AnonymousIdentityToken(policy_id)
    channel.token = ticket.token
    try:
        reply = await channel.call(_ACTIVATE, struct_to_binary(wish))
    except ServiceError as refusal:
        wait = LOGIN_RETRY if settings.user is not None and str(refusal) in _LOGIN_REFUSALS else 0.0
        raise LinkError(f"the server refused {words} ({refusal})", wait) from None
    ticket.nonce = channel.unpack(ua.ActivateSessionResult, reply)[0].ServerNonce or b""


async def log_out(channel: Channel) -> None:
    delete_subscriptions = b"\x01"
    await channel.call(_CLOSE, delete_subscriptions)
