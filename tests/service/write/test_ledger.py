import pytest

from offnominal.service.write.ledger import Ledger
from offnominal.service.write.places import AddressMap, Duty
from tests.rig import configure

PLANT = """
connections:
  line: {protocol: modbus, serial: tty, unit: 7, timeout: 300 ms}
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", user: 007, password_file: "é: x"}
scans: {main: {poll: 1 s}}
tags: {flow: {}}
hints:
  a: {value: flow, write: {to: line, register: 400011, scale: 1e-1}, write_valid: {to: line, register: 00012}}
  b: {value: flow, write_valid: {to: dcs, node: "nsu=urn:plant;s=\\"Über\\".𝔡", index: 0x10, refresh: never}}
"""


@pytest.fixture
def flags(tmp_path):
    return list(AddressMap(configure(tmp_path, PLANT)).flags.values())


def test_a_flag_comes_back_with_its_connection_and_address_whatever_their_spelling(tmp_path, flags):
    Ledger(tmp_path).write([Duty(flags[0], ""), Duty(flags[1], "opc.tcp://b")], flags)
    found = Ledger(tmp_path).read()
    assert found.complete
    assert found.duties == [Duty(flags[0], ""), Duty(flags[1], "opc.tcp://b")]
    for duty, flag in zip(found.duties, flags, strict=True):
        assert duty.flag.place.connection.model_dump() == flag.place.connection.model_dump()
        assert duty.flag.place.address == flag.place.address


def test_recording_a_configured_flag_needs_no_new_room_on_the_disk(tmp_path, flags):
    ledger = Ledger(tmp_path)
    ledger.write([], flags * 20)
    sizes = {path: path.stat().st_size for path in tmp_path.glob("flags-*")}
    for _ in range(2):
        ledger.write([Duty(flag, "") for flag in flags * 20], [])
    assert len(sizes) == 2
    assert sizes == {path: path.stat().st_size for path in sizes}


def test_a_write_that_is_torn_anywhere_leaves_the_list_before_it(tmp_path, flags):
    ledger, newer = Ledger(tmp_path), tmp_path / "flags-b.json"
    ledger.write([], flags)
    ledger.write([Duty(flags[0], "")], flags)
    old = newer.read_bytes()
    ledger.write([Duty(flag, "") for flag in flags], flags)
    new = newer.read_bytes()
    for at in range(30, len(new.rstrip()), 41):
        newer.write_bytes(new[:at] + old[at:])
        found = Ledger(tmp_path).read()
        assert found.duties == [Duty(flags[0], "")]
        assert not found.complete
        assert "set aside" in found.damage[0]
