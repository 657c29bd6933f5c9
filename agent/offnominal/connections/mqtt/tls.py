"""The TLS side of a session with a broker. Files are read for each session."""

import hashlib
import ssl
from pathlib import Path

from offnominal.connections.base import LinkError
from offnominal.connections.mqtt.settings import MqttSettings
from offnominal.settings.secrets import expanded

_PEM_START, _PEM_END = "-----BEGIN CERTIFICATE-----", "-----END CERTIFICATE-----"


def context_for(settings: MqttSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if settings.server_certificate:
        _pin(context, _certificates("server_certificate", settings.server_certificate)[0])
    elif settings.ca_certificate:
        context.load_verify_locations(
            cadata=b"".join(_certificates("ca_certificate", settings.ca_certificate))
        )
    else:
        context.load_default_certs()
    if settings.certificate and settings.private_key:
        _identify(context, expanded(settings.certificate), expanded(settings.private_key))
    return context


def _certificates(key: str, path: Path) -> list[bytes]:
    """Those in a PEM or DER file, as DER."""
    data = expanded(path).read_bytes()
    try:
        bodies = [part.partition(_PEM_END)[0] for part in data.decode("latin-1").split(_PEM_START)[1:]]
        found = [ssl.PEM_cert_to_DER_cert(_PEM_START + body + _PEM_END) for body in bodies] or [data]
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=b"".join(found))
    except (ValueError, ssl.SSLError):
        raise LinkError(f"{key}: {expanded(path)} holds no certificate") from None
    return found


def _pin(context: ssl.SSLContext, certificate: bytes) -> None:
    class PinnedSocket(ssl.SSLSocket):
        # As part of the handshake, so that no password is sent to another broker.
        def do_handshake(self, block: bool = False) -> None:
            super().do_handshake(block)
            shown = self.getpeercert(binary_form=True) or b""
            if shown != certificate:
                self.close()
                fingerprint = hashlib.sha256(shown).hexdigest()
                raise LinkError(f"its certificate (SHA-256 {fingerprint}) is not server_certificate")

    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.sslsocket_class = PinnedSocket


def _identify(context: ssl.SSLContext, certificate: Path, key: Path) -> None:
    for path in (certificate, key):
        # OpenSSL would not say which of the two it can't read.
        path.read_bytes()
    try:
        # Given no password, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(certificate, key, password="")
    except ssl.SSLError:
        raise LinkError(
            f"{certificate} and {key} are not a PEM certificate and its unencrypted key"
        ) from None


def explain_tls(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted: {error.verify_message.rstrip('.')}. "
            "See ca_certificate and server_certificate"
        )
    reason = (error.reason or "the connection was closed").lower().replace("_", " ")
    return f"TLS failed: {reason}"
