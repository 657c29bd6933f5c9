"""The kernel that reads DataValues, against asyncua's encoder."""

import datetime
import math
import struct

import numpy as np
from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary
from hypothesis import given
from hypothesis import strategies as st

from offnominal_kernels.replies import decode_data_values

NUMBERS = {
    "Boolean": st.booleans(),
    "Float": st.floats(width=32),
    "Double": st.floats(),
    **{
        name: st.integers(np.iinfo(code).min, np.iinfo(code).max)
        for name, code in zip(
            ["SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64"],
            "bBhHiIqQ",
            strict=True,
        )
    },
}
VARIANTS = st.one_of(
    *(
        (values | st.lists(values, max_size=3)).map(lambda v, name=name: ua.Variant(v, ua.VariantType[name]))
        for name, values in NUMBERS.items()
    ),
    st.just(ua.Variant()),
    st.just(ua.Variant("text")),
    st.just(ua.Variant([[1.0, 2.0], [3.0, 4.0]])),
)
# An unchanged value keeps its timestamp, so however old that is, the value is good.
STAMPS = st.sampled_from([None, datetime.datetime(1999, 1, 1, tzinfo=datetime.UTC)])
STATUSES = st.sampled_from([None, *map(ua.StatusCode, [0, 0x00960000, 0x40930000, 0x808C0000, 0xC0000000])])
RESULTS = st.builds(
    ua.DataValue, VARIANTS, STATUSES, STAMPS, STAMPS, st.sampled_from([None, 7]), st.sampled_from([None, 7])
)


def reply(results):
    return struct.pack("<i", len(results)) + b"".join(map(struct_to_binary, results)) + bytes(4)


def decode(data, picks):
    values, reasons = np.zeros(len(picks)), np.zeros(len(picks), np.int64)
    table = np.array([(*pick, place) for place, pick in enumerate(picks)], np.int64)
    return decode_data_values(np.frombuffer(data, np.uint8), 0, table, values, reasons), values, reasons


def expected(result, index, lenient):
    status, value = result.StatusCode or ua.StatusCode(), result.Value.Value
    if index >= 0:
        flat = ua.flatten(value) if isinstance(value, list) else []
        value = flat[index] if index < len(flat) else None
    usable = status.is_good() or (lenient and status.is_uncertain())
    return float(value) if usable and isinstance(value, int | float) and math.isfinite(value) else math.nan


@given(st.lists(RESULTS, min_size=1, max_size=5))
def test_values_and_quality_are_those_that_were_encoded(results):
    picks = [(k, index, lenient) for k in range(len(results)) for index in (-1, 0, 2) for lenient in (0, 1)]
    understood, values, reasons = decode(reply(results), picks)
    assert understood
    np.testing.assert_array_equal(values, [expected(results[k], *rest) for k, *rest in picks])
    assert list(reasons != 0) == list(np.isnan(values))


@given(st.lists(RESULTS, min_size=1, max_size=3), st.data())
def test_a_reply_that_is_short_long_or_miscounted_is_not_understood(results, data):
    whole, picks = reply(results), [(k, -1, 0) for k in range(len(results))]
    assert not decode(whole[: data.draw(st.integers(0, len(whole) - 1))], picks)[0]
    assert not decode(whole + b"\0", picks)[0]
    assert not decode(reply(results * 2), picks)[0]


@given(st.binary(max_size=40))
def test_any_bytes_give_no_infinity_and_no_crash(noise):
    assert not np.isinf(decode(b"\1\0\0\0\1" + noise, [(0, -1, 0), (0, 2**31 - 1, 0)])[1]).any()
