import pytest

from offnominal.connections.opcua import endpoint
from tests.connections.opcua.support import NUMBERED
from tests.peers import NodeOpcua


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    """node-opcua, which shares no code with the agent."""
    with NodeOpcua(tmp_path_factory.mktemp("node"), limit=100, tags=250, odd=True, numbered=NUMBERED) as peer:
        yield peer


@pytest.fixture(autouse=True)
def quick_keep_alive(monkeypatch):
    monkeypatch.setattr(endpoint, "KEEP_ALIVE", 0.2)
