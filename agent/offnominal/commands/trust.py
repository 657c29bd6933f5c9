"""`offnominal trust`."""

import re
import sys
from typing import Annotated

import typer

from offnominal.commands.options import ConfigPath, ConnectionName, connection_named
from offnominal.errors import UserError


def trust(
    path: ConfigPath,
    name: ConnectionName,
    fingerprint: Annotated[
        str | None,
        typer.Option(metavar="HEX", help="Its SHA-256 or SHA-1 fingerprint, as the server itself shows it."),
    ] = None,
) -> None:
    """Show an OPC UA server's certificate, and trust it. Also makes the agent's own."""
    import asyncio

    from offnominal.connections.base import LinkError
    from offnominal.connections.opcua import pki
    from offnominal.connections.opcua.channel import discover
    from offnominal.connections.opcua.session import describe
    from offnominal.connections.opcua.settings import OpcuaConnection

    settings = connection_named(path, name)
    if not isinstance(settings, OpcuaConnection) or settings.security == "none":
        raise UserError(f"{name} uses no certificates. Only OPC UA does, unless it has security: none.")
    try:
        _, certificate = asyncio.run(discover(settings))
    except Exception as error:
        raise UserError(f"{name} ({settings.url}): {describe(error)}") from None
    facts = pki.facts(certificate)
    print(
        f"{settings.url} shows this certificate:",
        *(f"  {key:<8} {fact}" for key, fact in facts.items()),
        sep="\n",
        flush=True,
    )
    if fingerprint is not None:
        if re.sub(r"[\s:]", "", fingerprint).lower() not in (facts["SHA-256"], facts["SHA-1"]):
            raise UserError("That is not the fingerprint that you gave. Nothing was trusted.")
    elif not (sys.stdin.isatty() and typer.confirm("Does the server itself show the same fingerprint?")):
        command = settings.trust_command(name, facts["SHA-256"])
        raise UserError(
            f"Nothing was trusted. If the server itself shows the same fingerprint, run: {command}"
        )
    try:
        own = pki.own_identity(settings)
        print(f"Trusted, and saved as {pki.trust(settings, name, certificate)}.")
    except LinkError as error:
        raise UserError(f"{error}.") from None
    print(f"The server has to trust the agent in turn: {pki.own_certificate(settings)}")
    print(f"  SHA-1    {pki.facts(own.certificate)['SHA-1']}")
