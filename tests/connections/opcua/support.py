"""Addresses and settings for the node-opcua peer."""

import numpy as np

from offnominal.connections.opcua.address import OpcuaAddress
from tests.connections.support import until

NUMBERED = ["A/Level", "B/Level", "Pressure", "Hint", "Valve"]
"""Each holds its position in this list at first."""


def at(name, **keys):
    return OpcuaAddress.model_validate({"node": f"nsu=urn:plant;s={name}", **keys})


def by_path(name, **keys):
    return OpcuaAddress.model_validate({"path": f"Plant/{name}", **keys})


def url(port):
    return f"opc.tcp://127.0.0.1:{port}"


def plain(port, **keys):
    return {"protocol": "opcua", "url": url(port), "security": "none", "timeout": "30 s", **keys}


async def reads(reader, expected):
    """Wait until it reads these values."""

    async def does():
        return np.array_equal(await reader.read(), expected, equal_nan=True)

    await until(does)
