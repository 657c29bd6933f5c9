import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from offnominal.connections.modbus.address import ModbusAddress
from offnominal.connections.numbers import packed


@given(
    st.sampled_from([">h", "<i", ">f", "<d"]),
    st.lists(st.floats(-3e4, 3e4), min_size=2, max_size=2),
    st.data(),
)
def test_rounding_never_leaves_the_limits(code, limits, data):
    low, high = min(limits), max(limits) + 1
    value = data.draw(st.sampled_from([low, high]) | st.floats(low, high))
    (held,) = struct.unpack(code, packed(value, code, (low, high)))
    assert low - 1e-9 <= held <= high + 1e-9
    assert held == pytest.approx(value, abs=1 if code[1] in "hi" else 0.01)


def test_a_limit_that_is_a_whole_number_of_steps_is_reached():
    assert ModbusAddress(holding=0, scale=0.1).encode(0.3, (0.1, 0.3)) == b"\0\3"
    assert ModbusAddress(holding=0, type="int16", scale=-0.1).encode(0.36, (0.1, 0.36)) == b"\xff\xfd"


def test_limits_that_hold_no_whole_number_are_a_mistake():
    (mistake,) = ModbusAddress(holding=0).write_mistakes((0.1, 0.6))
    assert "Choose another type or scale" in mistake.message
