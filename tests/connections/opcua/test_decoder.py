"""The decoding of DataValues, against asyncua's encoder."""

import datetime
import math
import struct

import numpy as np
from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary
from hypothesis import given
from hypothesis import strategies as st

from offnominal.connections.opcua.address import OpcuaAddress
from offnominal.connections.opcua.decoder import BY_HANDLE, Decoder, Garbled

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
MOMENT = datetime.datetime(2024, 3, 1, 12, 0, 0, 250000, tzinfo=datetime.UTC)
DEAD_SOURCE = 0x408F0000
VARIANTS = st.one_of(
    *(
        (values | st.lists(values, max_size=3)).map(lambda v, name=name: ua.Variant(v, ua.VariantType[name]))
        for name, values in NUMBERS.items()
    ),
    st.just(ua.Variant()),
    st.just(ua.Variant(MOMENT)),
    st.just(ua.Variant([ua.Variant(5, ua.VariantType.Int16)], ua.VariantType.Variant)),
    st.just(ua.Variant("text")),
    st.just(ua.Variant([[1.0, 2.0], [3.0, 4.0]])),
)
# An unchanged value keeps its timestamp, so however old that is, the value is good.
STAMPS = st.sampled_from([None, datetime.datetime(1999, 1, 1, tzinfo=datetime.UTC)])
STATUSES = st.sampled_from(
    [None, *map(ua.StatusCode, [0, 0x00960000, 0x40930000, DEAD_SOURCE, 0x808C0000, 0xC0000000])]
)
RESULTS = st.builds(
    ua.DataValue, VARIANTS, STATUSES, STAMPS, STAMPS, st.sampled_from([None, 7]), st.sampled_from([None, 7])
)


def reply(results, handles=None):
    heads = [struct.pack("<I", handle) for handle in handles] if handles else [b""] * len(results)
    bodies = [head + struct_to_binary(result) for head, result in zip(heads, results, strict=True)]
    return struct.pack("<i", len(results)) + b"".join(bodies)


def decode(data, picks, slots=None):
    """Gives where it ended, or None if it was not understood."""
    addresses = [
        OpcuaAddress(node=f"i={k}", index=index, bit=bit, accept_uncertain=lenient)
        for k, index, bit, lenient in picks
    ]
    decoder = Decoder(addresses, False)
    try:
        return decoder.decode(
            data, 0, np.arange(len(decoder.names)) if slots is None else slots, None
        ), decoder
    except Garbled:
        return None, decoder


def expected(result, index, bit, lenient):
    status, value, kind = (
        result.StatusCode or ua.StatusCode(),
        result.Value.Value,
        result.Value.VariantType.name,
    )
    if not (status.is_good() or (lenient and status.is_uncertain() and status.value != DEAD_SOURCE)):
        return math.nan
    if index is not None:
        flat = ua.flatten(value) if isinstance(value, list) else []
        value = flat[index] if index < len(flat) else None
    if isinstance(value, ua.Variant):
        value, kind = value.Value, value.VariantType.name
    if bit is not None:
        width = {"SByte": 8, "Byte": 8}.get(kind) or int(kind[-2:] if "Int" in kind else 0)
        return value >> bit & 1 if isinstance(value, int) and bit < width else math.nan
    if isinstance(value, datetime.datetime):
        return value.timestamp()
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else math.nan


@given(st.lists(RESULTS, min_size=1, max_size=5), st.booleans())
def test_values_and_quality_are_those_that_were_encoded(results, subscribed):
    parts = [(index, bit) for index in (None, 0, 2) for bit in (None, 7, 63)]
    picks = [(k, *part, lenient) for k in range(len(results)) for part in parts for lenient in (False, True)]
    data = reply(results[::-1], range(len(results))[::-1]) if subscribed else reply(results)
    end, decoder = decode(data, picks, BY_HANDLE if subscribed else None)
    assert end == len(data)
    np.testing.assert_array_equal(decoder.values, [expected(results[k], *rest) for k, *rest in picks])
    assert list(decoder.reasons != 0) == list(np.isnan(decoder.values))


@given(st.lists(RESULTS, min_size=1, max_size=3), st.data())
def test_a_reply_that_is_short_or_miscounted_or_has_a_strange_handle_is_not_understood(results, data):
    whole, picks = reply(results), [(k, None, None, False) for k in range(len(results))]
    assert decode(whole[: data.draw(st.integers(0, len(whole) - 1))], picks)[0] is None
    assert decode(whole + b"\0", picks)[0] == len(whole)
    assert decode(reply(results * 2), picks)[0] is None
    assert decode(reply(results[:1], [len(results)]), picks, BY_HANDLE)[0] is None


@given(st.binary(max_size=40))
def test_any_bytes_give_no_infinity_and_no_crash(noise):
    _, decoder = decode(b"\1\0\0\0\1" + noise, [(0, None, None, False), (0, 2**31 - 1, None, False)])
    assert not np.isinf(decoder.values).any()
