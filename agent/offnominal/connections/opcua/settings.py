"""The settings of an OPC UA connection."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar
from urllib.parse import urlsplit

from pydantic import Field, PlainValidator, TypeAdapter, ValidationInfo, WithJsonSchema

from offnominal.connections.base import Address, Connection, same_host
from offnominal.connections.opcua.address import OpcuaAddress
from offnominal.settings import Duration, File, Mistake, Period, Text
from offnominal.settings.base import show
from offnominal.settings.secrets import login_mistakes

T = TypeVar("T")
DEFAULT_PORT = 4840
_FILE = TypeAdapter[Path](File)


def _endpoint(url: object) -> str:
    if not isinstance(url, str):
        raise ValueError(f'expected an endpoint such as "opc.tcp://10.0.0.5:4840", found {show(url)}.')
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


def _endpoints(value: object) -> str | list[str]:
    return [_endpoint(url) for url in value] if isinstance(value, list) and value else _endpoint(value)


def _files(value: object, info: ValidationInfo) -> Path | list[Path]:
    if isinstance(value, list):
        return [_FILE.validate_python(each, context=info.context) for each in value]
    return _FILE.validate_python(value, context=info.context)


def _listed(value: T | list[T]) -> list[T]:
    return value if isinstance(value, list) else [value]


def _one_or_more(schema: dict[str, str]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [schema, {"type": "array", "items": schema}]})


Endpoints = Annotated[str | list[str], PlainValidator(_endpoints), _one_or_more({"type": "string"})]
Files = Annotated[
    Path | list[Path], PlainValidator(_files), _one_or_more({"type": "string", "format": "path"})
]


class OpcuaConnection(Connection):
    """The keys of `protocol: opcua`."""

    address: ClassVar[type[Address]] = OpcuaAddress

    protocol: Literal["opcua"]
    """OPC UA over opc.tcp."""
    url: Endpoints
    """The endpoint, such as `opc.tcp://10.0.0.5:4840`, or a list with that of each redundant server."""
    security: Literal["sign_and_encrypt", "sign", "none"] = "sign_and_encrypt"
    """How messages are protected. With `none` the server's identity is not checked either."""
    policy: Literal["Aes256_Sha256_RsaPss", "Aes128_Sha256_RsaOaep", "Basic256Sha256", "Basic256"] | None = (
        None
    )
    """The security policy. By default the first of these that the server offers, but never Basic256."""
    pki: File = Field(Path("pki"), validate_default=True)
    """The folder for the agent's certificate, which is made once, and for the trust list `trusted/`."""
    server_certificate: Files | None = None
    """Accept only the server that shows this certificate, instead of those of the trust list. For redundant
    servers, a list in the order of `url`."""
    accept_certificate: list[Literal["expired", "key_size", "uri"]] = Field(default_factory=list)
    """Flaws to put up with, and warn of, in a server's certificate that is pinned or trusted by itself."""
    certificate: File | None = None
    """The agent's certificate (PEM or DER), where the site issues one. Its issuers may follow it."""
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
    subscribe: Annotated[bool, Field(strict=True)] = False
    """Take values by subscription instead of reading them in each poll. Scans keep their fixed rates."""
    max_age: Duration = 0.0
    """How old a value from the server's cache may be. By default it has to ask its device in every poll."""
    verify_every: Duration = 0.0
    """How often to make sure that numbered nodes and paths still lead to the same variables. By default in
    every poll. Outputs are verified at every write in any case."""
    timeout: Period = 5.0
    """How long to wait for a reply before the session is given up."""

    _file: str = "CONFIG"

    def model_post_init(self, context: Any) -> None:
        self._file = str((context or {}).get("path", self._file))

    def trust_command(self, name: str, fingerprint: str) -> str:
        return shlex.join(["offnominal", "trust", self._file, name, "--fingerprint", fingerprint])

    def mistakes(self) -> Iterator[Mistake]:
        yield from login_mistakes(self.user, self.password_file, self.password_env)
        if self.user is not None and self.user_certificate is not None:
            yield Mistake("user_certificate", "a session has one log-in. Give user or user_certificate.")
        for pair in (("certificate", "private_key"), ("user_certificate", "user_key")):
            for key, other in (pair, pair[::-1]):
                if getattr(self, key) is not None and getattr(self, other) is None:
                    yield Mistake(key, f"needs {other}.")
        for key in ("policy", "server_certificate", "certificate", "accept_certificate"):
            if self.security == "none" and getattr(self, key):
                yield Mistake(key, "has no effect with security: none.")
        if self.subscribe and self.max_age:
            yield Mistake("max_age", "has no effect with subscribe: true.")
        if self.server_certificate is not None and len(_listed(self.server_certificate)) != len(self.urls):
            yield Mistake(
                "server_certificate", f"expected one file for each url, which makes {len(self.urls)}."
            )
        elif len({server.peer() for server in self.servers()}) < len(self.urls):
            yield Mistake("url", "names one server twice.")

    @property
    def urls(self) -> list[str]:
        return _listed(self.url)

    def servers(self) -> list[Self]:
        """The settings for each redundant server by itself."""
        pins = _listed(self.server_certificate) if self.server_certificate else None
        return [
            self.model_copy(update={"url": url, "server_certificate": pins[k] if pins else None})
            for k, url in enumerate(self.urls)
        ]

    @property
    def endpoint(self) -> str:
        """The first server's URL, with its port."""
        parts = urlsplit(self.urls[0])
        return (
            self.urls[0] if parts.port else parts._replace(netloc=f"{parts.netloc}:{DEFAULT_PORT}").geturl()
        )

    @property
    def pin(self) -> Path | None:
        """The file that pins the first server's certificate."""
        return _listed(self.server_certificate)[0] if self.server_certificate else None

    def describe(self) -> str:
        return " or ".join(self.urls)

    def peer(self) -> str:
        parts = urlsplit(self.endpoint)
        return f"{same_host(parts.hostname or '')}:{parts.port}{parts.path.rstrip('/')}"
