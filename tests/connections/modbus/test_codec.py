import math
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from offnominal.connections.modbus.address import ModbusAddress
from offnominal.connections.modbus.decoder import Decoder
from offnominal.connections.modbus.encoding import FORMATS
from offnominal.connections.modbus.reader import merge
from offnominal.settings.base import mistakes_in
from tests.connections.support import connection

ORDERS = ["ABCD", "CDAB", "BADC", "DCBA"]
NUMBERS = [name for name in FORMATS if name != "bool"]


def address(**keys):
    return ModbusAddress.model_validate(keys)


def decode(wire, **keys):
    decoder = Decoder([address(holding=0, **keys)])
    part = decoder.place([0], 0, len(wire) // 2)
    decoder.image.data[part] = wire
    return decoder.decode()[0]


def shuffled(data, order):
    words = [data[k : k + 2] for k in range(0, len(data), 2)]
    words = words[::-1] if order in ("CDAB", "DCBA") else words
    return b"".join(word[::-1] if order in ("BADC", "DCBA") else word for word in words)


class Hexadecimal(int):
    spelling = "0x"


@pytest.mark.parametrize(
    ("order", "wire"),
    [("ABCD", "47F12000"), ("CDAB", "200047F1"), ("BADC", "F1470020"), ("DCBA", "0020F147")],
)
def test_the_four_orders_are_those_of_device_manuals(order, wire):
    assert decode(bytes.fromhex(wire), type="float32", order=order) == 123456
    assert address(holding=0, type="float32", order=order).encode(123456) == bytes.fromhex(wire)


@given(st.sampled_from(NUMBERS), st.sampled_from(ORDERS), st.binary(min_size=8, max_size=8))
def test_any_registers_decode_as_struct_does_or_are_unknown(kind, order, data):
    data = data[: struct.calcsize(FORMATS[kind])]
    (expected,) = struct.unpack(f">{FORMATS[kind]}", data)
    found = decode(shuffled(data, order), type=kind, order=order)
    assert found == float(expected) if math.isfinite(expected) else math.isnan(found)


@given(st.sampled_from(["int16", "uint32", "int64"]), st.sampled_from(ORDERS), st.data())
def test_a_bit_is_counted_from_the_lowest_of_the_value_and_written_where_it_is_read(kind, order, data):
    size = struct.calcsize(FORMATS[kind])
    bit = data.draw(st.integers(0, 8 * size - 1))
    wire = shuffled((1 << bit).to_bytes(size), order)
    assert decode(wire, type=kind, order=order, bit=bit) == 1
    assert decode(bytes(255 - byte for byte in wire), type=kind, order=order, bit=bit) == 0
    register, place = address(holding=0, type=kind, order=order, bit=bit).wire_bit()
    assert struct.unpack(f">{size // 2}H", wire)[register] == 1 << place


@given(
    st.sampled_from(NUMBERS),
    st.sampled_from(ORDERS),
    st.floats() | st.floats(-7e4, 7e4),
    st.sampled_from([1, 0.1, -2.5]),
    st.sampled_from([0, -40]),
)
def test_any_value_comes_back_or_is_refused_and_never_wraps(kind, order, value, scale, offset):
    keys = {"type": kind, "order": order, "scale": scale, "offset": offset}
    try:
        wire = address(holding=0, **keys).encode(value)
    except ValueError as error:
        assert f"does not fit {kind}" in str(error)
        most = np.finfo(kind).max if "float" in kind else np.iinfo(kind).max
        assert not 0 <= (value - offset) / scale < float(most)
    else:
        step = 1e-5 if "float" in kind else abs(scale) * 0.500001
        assert decode(wire, **keys) == pytest.approx(value, rel=1e-6, abs=step)


@given(
    st.dictionaries(
        st.sampled_from(["holding", "coil", "register", "type", "order", "bit", "scale", "sentinels"]),
        st.integers(-2, 70000)
        | st.integers(0, 20)
        | st.floats()
        | st.sampled_from([*FORMATS, *ORDERS, None, [1e99]]),
        max_size=4,
    )
)
def test_any_keys_give_an_address_that_decodes_or_a_worded_mistake(keys):
    try:
        decoder = Decoder([address(**keys)])
    except ValidationError as error:
        assert all(mistake.message.endswith((".", "?")) for mistake in mistakes_in(error))
    else:
        assert not np.isinf(decoder.decode()).any()


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("kind", "wire", "value"),
    [("bcd16", "0099", 99), ("bcd32", "12345678", 12345678), ("bcd64", "0000987654321098", 987654321098),
     ("signmag16", "802A", -42), ("signmag16", "7FFF", 32767), ("signmag32", "80010000", -65536),
     ("signmag64", "8000000000000003", -3)],
)  # fmt: skip
def test_bcd_and_sign_magnitude_are_read_and_written(kind, wire, value, order):
    data = shuffled(bytes.fromhex(wire), order)
    assert decode(data, type=kind, order=order) == value
    assert address(holding=0, type=kind, order=order).encode(value) == data


def test_what_bcd_or_sign_magnitude_cannot_hold_is_unknown_or_refused():
    assert math.isnan(decode(b"\x00\x1a", type="bcd16"))
    assert math.isnan(decode(b"\x99\x99", type="bcd16", sentinels=[9999]))
    assert decode(b"\x80\x00", type="signmag16") == 0
    for kind, value in (("bcd16", -1), ("bcd16", 10000), ("signmag16", -32768), ("signmag32", math.nan)):
        with pytest.raises(ValueError, match=f"does not fit {kind}"):
            address(holding=0, type=kind).encode(value)


@pytest.mark.parametrize("order", ["ABCD", "BADC"])
def test_a_power_of_ten_is_signed_and_one_that_is_not_implemented_gives_unknown(order):
    def value(raw, power):
        return decode(
            shuffled(struct.pack(">hh", raw, power), order), type="int16", order=order, power_of_ten=1
        )

    assert [value(601, -1), value(-60, 1), value(7, 0)] == [60.1, -600, 7]
    assert math.isnan(value(600, -0x8000))


def test_sentinels_are_compared_before_scaling():
    assert math.isnan(decode(b"\x7f\xff", type="int16", scale=0.1, sentinels=[32767]))
    assert math.isnan(decode(b"\x80\x00", type="int16", sentinels=[1, Hexadecimal(0x8000)]))
    assert math.isnan(decode(b"\xff" * 8, type="uint64", sentinels=[Hexadecimal(2**64 - 1)]))
    assert math.isnan(
        decode(shuffled(struct.pack(">f", -9999), "CDAB"), type="float32", order="CDAB", sentinels=-9999)
    )
    assert decode(b"\x00\x0a", scale=10, sentinels=[100]) == 100


@pytest.mark.parametrize(
    ("number", "place"),
    [(40001, ("holding", 0)), (40101, ("holding", 100)), (465536, ("holding", 65535)), (30002, ("input", 1)),
     (10001, ("discrete", 0)), ("00001", ("coil", 0)), ("040101", ("coil", 40100)),
     ("016385", ("coil", 16384)), ("065536", ("coil", 65535)), ("000001", ("coil", 0))],
)  # fmt: skip
def test_register_numbers_are_one_based(number, place):
    assert (address(register=number).table, address(register=number).start) == place


@pytest.mark.parametrize("keys", [{"type": "float32"}, {"bit": 3}, {"scale": 0.1}])
def test_a_zero_in_front_is_padding_where_the_keys_rule_out_a_coil(keys):
    assert address(register="040101", **keys) == address(register=40101, **keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"register": 101}, "five or six digits"),
        ({"register": 40000}, "one-based"),
        ({"holding": 1, "coil": 1}, "expected one of"),
        ({"holding": 65535, "type": "float32"}, "takes 2 registers"),
        ({"coil": 1, "scale": 2}, "does not apply"),
        ({"holding": 1, "bit": 16}, "bits 0 to 15"),
        ({"holding": 1, "sentinels": [70000]}, "does not fit uint16"),
        ({"register": "065537"}, "one-based"),
        ({"holding": 1, "type": "bcd16", "sentinels": [10000]}, "does not fit bcd16"),
        ({"holding": 1, "power_of_ten": 126}, "too far"),
        ({"holding": 1, "type": "int32", "power_of_ten": 2}, "own registers"),
        ({"register": 40084, "power_of_ten": 84}, "same table"),
        ({"register": 40084, "power_of_ten": 30085}, "same table"),
        ({"holding": 1, "bit": 0, "power_of_ten": 2}, "does not apply"),
    ],
)
def test_an_ambiguous_or_impossible_address_is_refused(keys, words):
    with pytest.raises(ValidationError, match=words):
        address(**keys)


@given(
    st.lists(st.tuples(st.integers(0, 300), st.sampled_from(NUMBERS), st.sampled_from([1, 2])), max_size=60),
    st.integers(0, 40),
    st.integers(4, 125),
)
def test_reads_hold_whole_values_of_one_unit_within_the_limit_and_the_gap(tags, gap, most):
    addresses = [address(holding=start, type=kind, unit_id=unit) for start, kind, unit in tags]
    groups = list(
        merge(addresses, connection(protocol="modbus", host="plc", max_gap=gap, max_registers=most))
    )
    assert sorted(position for group in groups for position in group) == list(range(len(tags)))
    for members in ([addresses[position] for position in group] for group in groups):
        used = sorted({a.start + k for a in members for k in range(a.width)})
        assert len({a.unit_id for a in members}) == 1
        assert used[-1] - used[0] < most
        assert np.diff(used).max(initial=1) <= gap + 1
