"""`offnominal trust`."""

import re
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from offnominal.commands.options import ConfigPath, ConnectionName, connection_named
from offnominal.errors import UserError

if TYPE_CHECKING:
    from offnominal.connections.opcua.settings import OpcuaConnection
    from offnominal.connections.opcua.trust import Offer


def trust(
    path: ConfigPath,
    name: ConnectionName,
    fingerprint: Annotated[
        str | None,
        typer.Option(metavar="HEX", help="Its SHA-256 or SHA-1 fingerprint, as the server itself shows it."),
    ] = None,
) -> None:
    """Show an OPC UA server's certificate, and trust it. Also makes the agent's own.

    Of redundant servers, each is shown, and a fingerprint trusts the one that has it.
    """
    from offnominal.connections.base import LinkError
    from offnominal.connections.opcua import pki
    from offnominal.connections.opcua import trust as trust_list
    from offnominal.connections.opcua.settings import OpcuaConnection

    settings = connection_named(path, name)
    if not isinstance(settings, OpcuaConnection) or settings.security == "none":
        raise UserError(f"{name} uses no certificates. Only OPC UA does, unless it has security: none.")
    refusals = []
    for server in settings.servers():
        try:
            offer = _shown(server, name)
            _confirm(server, name, offer, fingerprint)
            own = pki.own_identity(settings)
            print(f"Trusted, and saved as {trust_list.trust(server, name, offer)}.")
        except LinkError as error:
            refusals.append(f"{error}.")
        except UserError as error:
            refusals.append(str(error))
    if len(refusals) == len(settings.urls):
        raise UserError("\n".join(dict.fromkeys(refusals)))
    print(f"The server has to trust the agent in turn: {pki.own_certificate(settings)}")
    print(f"  SHA-1    {own.certificate.facts()['SHA-1']}")
    if refusals and fingerprint is None:
        raise UserError("\n".join(refusals))
    if refusals:
        print("Each of the other servers is trusted by its own fingerprint.")


def _shown(server: "OpcuaConnection", name: str) -> "Offer":
    import asyncio

    from offnominal.connections.base import explain
    from offnominal.connections.opcua.login import discover

    try:
        offer = asyncio.run(discover(server))
    except Exception as error:
        raise UserError(f"{name} ({server.describe()}): {explain(error)}") from None
    lines = [f"  {key:<8} {fact}" for key, fact in offer.certificate.facts().items()]
    print(f"{server.describe()} shows this certificate:", *lines, sep="\n", flush=True)
    return offer


def _confirm(server: "OpcuaConnection", name: str, offer: "Offer", fingerprint: str | None) -> None:
    facts = offer.certificate.facts()
    if fingerprint is not None:
        if re.sub(r"[\s:]", "", fingerprint).lower() not in (facts["SHA-256"], facts["SHA-1"]):
            raise UserError("That is not the fingerprint that you gave. Nothing was trusted.")
    elif not (sys.stdin.isatty() and typer.confirm("Does the server itself show the same fingerprint?")):
        command = server.trust_command(name, facts["SHA-256"])
        raise UserError(
            f"Nothing was trusted. If the server itself shows the same fingerprint, run: {command}"
        )
