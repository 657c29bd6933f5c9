"""The settings of an OPC UA connection."""

import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from offnominal.connections.base import Address, Connection, Link, Server, same_host
from offnominal.connections.opcua.address import OpcuaAddress
from offnominal.settings import File, Mistake, Period, Text
from offnominal.settings.base import show

DEFAULT_PORT = 4840


def _endpoint(url: str) -> str:
    if "@" in url:
        # The text is not repeated, since it probably holds a password.
        raise ValueError("a URL may not hold a log-in. Use user with password_file or password_env.")
    try:
        parts = urlsplit(url)
        if parts.scheme == "opc.tcp" and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass
    raise ValueError(f'{show(url)} is not an endpoint. Write it like "opc.tcp://10.0.0.5:4840".')


class OpcuaConnection(Connection):
    """An OPC UA server. The log-in is anonymous unless `user` or `user_certificate` is given."""

    address: ClassVar[type[Address]] = OpcuaAddress

    protocol: Literal["opcua"]
    """OPC UA over opc.tcp."""
    url: Annotated[Text, AfterValidator(_endpoint)]
    """The endpoint, such as `opc.tcp://10.0.0.5:4840`."""
    security: Literal["sign_and_encrypt", "sign", "none"] = "sign_and_encrypt"
    """How messages are protected. With `none` the server's identity is not checked either."""
    policy: Literal["Aes256_Sha256_RsaPss", "Aes128_Sha256_RsaOaep", "Basic256Sha256"] | None = None
    """The security policy. By default the first of these that the server offers."""
    pki: File = Field(Path("pki"), validate_default=True)
    """The folder for the agent's certificate, which is made once, and for the trust list `trusted/`."""
    server_certificate: File | None = None
    """Accept only the server that shows this certificate, instead of those of the trust list."""
    certificate: File | None = None
    """The agent's certificate (PEM or DER), where the site issues one."""
    private_key: File | None = None
    """The unencrypted key of `certificate`."""
    user: Text | None = None
    """The user name to log in with."""
    password_file: File | None = None
    """A file that holds the password. `$NAME` in the path is taken from the environment."""
    password_env: Text | None = None
    """The name of an environment variable that holds the password."""
    user_certificate: File | None = None
    """A certificate to log in with, instead of a user name."""
    user_key: File | None = None
    """The unencrypted key of `user_certificate`."""
    accept_uncertain: Annotated[bool, Field(strict=True)] = False
    """Use values of Uncertain quality. By default they are unknown, as Bad ones always are."""
    timeout: Period = 5.0
    """How long to wait for a reply before the session is given up."""

    _file: str = "CONFIG"

    def model_post_init(self, context: Any) -> None:
        self._file = str((context or {}).get("path", self._file))

    def trust_command(self, name: str, fingerprint: str) -> str:
        return shlex.join(["offnominal", "trust", self._file, name, "--fingerprint", fingerprint])

    def mistakes(self) -> Iterator[Mistake]:
        passwords = [key for key in ("password_file", "password_env") if getattr(self, key) is not None]
        if self.user is not None and len(passwords) != 1:
            yield Mistake("user", "needs one of password_file and password_env.")
        if self.user is None and passwords:
            yield Mistake(passwords[0], "needs user.")
        if self.user is not None and self.user_certificate is not None:
            yield Mistake("user_certificate", "a session has one log-in. Give user or user_certificate.")
        for pair in (("certificate", "private_key"), ("user_certificate", "user_key")):
            for key, other in (pair, pair[::-1]):
                if getattr(self, key) is not None and getattr(self, other) is None:
                    yield Mistake(key, f"needs {other}.")
        for key in ("policy", "server_certificate", "certificate"):
            if self.security == "none" and getattr(self, key) is not None:
                yield Mistake(key, "has no effect with security: none.")

    def describe(self) -> str:
        return self.url

    def peer(self) -> str:
        parts = urlsplit(self.url)
        return f"{same_host(parts.hostname or '')}:{parts.port or DEFAULT_PORT}{parts.path.rstrip('/')}"

    def link(self, name: str) -> Link:
        from offnominal.connections.opcua.link import OpcuaLink

        return OpcuaLink(name, self)

    def server(
        self,
        tags: Sequence[Address],
        outputs: Sequence[Address],
        port: int | None = None,
        booleans: Sequence[Address] = (),
    ) -> Server:
        from offnominal.connections.opcua.server import OpcuaServer

        return OpcuaServer(self, tags, outputs, port, booleans)
