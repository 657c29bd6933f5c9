"""Takes each tag's number from its variable's DataValues, where the kernel leaves off."""

import datetime
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_from_binary

from offnominal.connections.opcua.address import OpcuaAddress
from offnominal.connections.opcua.layout import Value
from offnominal.connections.opcua.names import Member, Name
from offnominal.connections.opcua.structures import Structures, Undecodable, Unlearned
from offnominal.connections.opcua.wire import ServiceError, printable, status_name, status_of
from offnominal.errors import suggestion
from offnominal_kernels import Ints
from offnominal_kernels import data_values as k

BY_HANDLE = np.zeros(0, np.int64)
WORDED, UNLEARNED = 100, 101
"""Reasons beside the kernel's."""
TEXTS = (ua.VariantType.String, ua.VariantType.LocalizedText)
REASONS = {
    k.NOT_FINITE: "not a finite number",
    k.NO_VALUE: "the node has no value",
    k.IS_ARRAY: "an array; choose an element with index",
    k.NOT_AN_ARRAY: "not an array; leave out index",
    k.BEYOND_ARRAY: "index is beyond the end of the array",
    k.NOT_WHOLE: "not an integer; leave out bit",
    k.BEYOND_WORD: "bit is beyond the size of the integer",
    k.NOT_TEXT: "not a text; leave out map",
    k.NOT_A_STRUCTURE: "not a structure; leave out member",
    UNLEARNED: "the structure's description has not been read yet",
}


class Garbled(Exception):
    pass


class Decoder:
    """A slot is a variable. Arrays and structures are fetched whole, once for all their tags."""

    def __init__(self, addresses: Sequence[OpcuaAddress], accept_uncertain: bool) -> None:
        self.addresses, self._accept_uncertain = addresses, accept_uncertain
        by_name: dict[Name, list[int]] = {}
        for place, address in enumerate(addresses):
            by_name.setdefault(address.name, []).append(place)
        self.names = list(by_name)
        self.places = list(by_name.values())
        """Of each slot's tags."""
        self.values = np.full(len(addresses), np.nan)
        self.remarks = np.zeros((len(addresses), k.REMARK), np.int64)
        self.reasons = self.remarks[:, k.REASON]
        self._words = [""] * len(addresses)
        self._members = [address.members() for address in addresses]
        self._picks = np.zeros((len(addresses), k.PICK), np.int64)
        for pick, place in zip(self._picks, (place for own in self.places for place in own), strict=True):
            self._fill(pick, place)
        self._starts = np.cumsum([0, *map(len, self.places)], dtype=np.int64)
        self._cursor = np.zeros(k.CURSOR, np.int64)
        self._unlearned: dict[int, tuple[ua.NodeId, ua.DataValue]] = {}
        self._run(b"", 0, BY_HANDLE)  # Compiles now, and not in the first cycle.

    def twin(self) -> "Decoder":
        return Decoder(self.addresses, self._accept_uncertain)

    def _is_lenient(self, address: OpcuaAddress) -> bool:
        return self._accept_uncertain if address.accept_uncertain is None else address.accept_uncertain

    def _fill(self, pick: Ints, place: int) -> None:
        address = self.addresses[place]
        pick[k.ELEMENT] = -1 if address.index is None else address.index
        pick[k.BIT] = -1 if address.bit is None else address.bit
        pick[k.LENIENT] = self._is_lenient(address)
        pick[k.PLACE] = place
        if address.member is not None:
            pick[k.OBJECTION] = k.NOT_A_STRUCTURE
        elif address.map is not None:
            pick[k.OBJECTION] = k.NOT_TEXT

    def _run(self, data: bytes, count: int, slots: Ints) -> int:
        array = np.frombuffer(data, np.uint8)
        return k.decode(
            array, self._cursor, count, slots, self._starts, self._picks, self.values, self.remarks
        )

    def decode(self, data: bytes, at: int, slots: Ints, structures: Structures) -> int:
        """The array of results that begins at byte `at`. Gives the place where it ends."""
        count = max(0, int.from_bytes(data[at : at + 4], "little", signed=True))
        if len(slots) and count != len(slots):
            raise Garbled
        cursor = self._cursor
        cursor[k.AT], cursor[k.DONE] = at + 4, 0
        while (outcome := self._run(data, count, slots)) == k.FOREIGN:
            rest = Buffer(data, int(cursor[k.AT]))
            try:
                value = struct_from_binary(ua.DataValue, rest)
            except Exception:
                raise Garbled from None
            self._take(int(cursor[k.SLOT]), value, structures)
            cursor[k.AT] = rest.cur_pos
            cursor[k.DONE] += 1
        if outcome == k.GARBLED:
            raise Garbled
        return int(cursor[k.AT])

    async def finish(self, structures: Structures, nodes: Mapping[int, ua.NodeId]) -> None:
        """Decode the structures whose descriptions had yet to be read."""
        while self._unlearned:
            slot, (encoding, _) = next(iter(self._unlearned.items()))
            try:
                await structures.learn(encoding, nodes[slot])
            except ServiceError:
                return
            # A subscription may have brought something newer meanwhile.
            waiting = self._unlearned.pop(slot, None)
            if waiting is not None and UNLEARNED in self.reasons[self.places[slot]]:
                _, value = waiting
                self._take(slot, value, structures)

    def fail(self, slots: Iterable[int], words: str) -> None:
        for slot in slots:
            self._unlearned.pop(slot, None)
            for place in self.places[slot]:
                self._fail(place, words)

    def _fail(self, place: int, words: str) -> None:
        self.values[place], self.reasons[place], self._words[place] = math.nan, WORDED, words

    def explain(self, place: int, reason: int) -> str:
        return self._words[place] if reason == WORDED else REASONS.get(reason) or status_name(reason)

    def any_failed_with(self, words: str) -> bool:
        return any(self._words[place] == words for place in np.flatnonzero(self.reasons == WORDED))

    def status(self, slot: int) -> int:
        """The status code for which the slot's value was refused, or 0."""
        reason = int(self.reasons[self.places[slot][0]])
        return reason if reason >= k.FIRST_STATUS else 0

    def _take(self, slot: int, value: ua.DataValue, structures: Structures) -> None:
        self._unlearned.pop(slot, None)
        whole, status = Whole(value.Value, structures), status_of(value)
        for place in self.places[slot]:
            address = self.addresses[place]
            self.values[place] = math.nan
            if not k.is_usable(status, self._is_lenient(address)):
                self.reasons[place] = status
                continue
            try:
                leaf = whole.leaf(address.index, self._members[place])
                self.values[place] = number(leaf, address)
                self.remarks[place, k.REASON], self.remarks[place, k.TYPE] = k.GOOD, leaf.VariantType.value
            except Undecodable as error:
                self._fail(place, str(error))
            except Unlearned as error:
                self.reasons[place] = UNLEARNED
                self._unlearned[slot] = error.encoding, value


def elements(value: Value) -> list[Value] | None:
    """Of an array, row by row. None if it is no array."""
    if isinstance(value, list):
        return value
    if isinstance(value, dict) or not (value.is_array or isinstance(value.Value, list)):
        return None
    flat = value.Value or []
    while flat and isinstance(flat[0], list):
        flat = [each for row in flat for each in row]
    if value.VariantType == ua.VariantType.Variant:
        return flat
    return [ua.Variant(each, value.VariantType) for each in flat]


class Whole:
    """A variable's value, each part of which is unpacked only once however many tags it has."""

    def __init__(self, value: ua.Variant, structures: Structures) -> None:
        self._value, self._structures = value, structures
        self._arrays: dict[int, list[Value] | None] = {}
        self._opened: dict[int, dict[str, Value]] = {}

    def leaf(self, index: int | None, members: Sequence[Member]) -> ua.Variant:
        value = self._element(self._value, index, "index")
        for member in members:
            fields = self._fields(value)
            if member.name not in fields:
                names = [printable(name) for name in fields]
                raise Undecodable(
                    f"the structure holds no {member.name}. {suggestion(member.name, names)}".rstrip(".")
                )
            value = self._element(fields[member.name], member.element, f"[n] after {member.name}")
        if not isinstance(value, ua.Variant) or value.VariantType == ua.VariantType.ExtensionObject:
            raise Undecodable("a structure; choose a part of it with member")
        return value

    def _element(self, value: Value, index: int | None, key: str) -> Value:
        if id(value) not in self._arrays:
            self._arrays[id(value)] = elements(value)
        array = self._arrays[id(value)]
        if array is None and index is None:
            return value
        if array is None:
            raise Undecodable(f"not an array; leave out {key}")
        if index is None:
            raise Undecodable(f"an array; choose an element with {key}")
        if index >= len(array):
            raise Undecodable(f"{key} is beyond the end of the array")
        return array[index]

    def _fields(self, value: Value) -> dict[str, Value]:
        if isinstance(value, dict):
            return value
        if isinstance(value, list) or value.VariantType != ua.VariantType.ExtensionObject:
            raise Undecodable(REASONS[k.NOT_A_STRUCTURE])
        if id(value) not in self._opened:
            self._opened[id(value)] = self._structures.opened(value.Value)
        return self._opened[id(value)]


def text_of(leaf: ua.Variant) -> str:
    """Without the blanks and zeros that fill up a controller's strings of fixed length."""
    text = getattr(leaf.Value, "Text", leaf.Value) or ""
    return str(text).partition("\0")[0].strip()


def number(leaf: ua.Variant, address: OpcuaAddress) -> float:
    """Of a single value."""
    builtin, value = leaf.VariantType.value, leaf.Value
    if leaf.VariantType in TEXTS:
        if address.map is None:
            raise Undecodable("a text; give its numbers with map")
        numbers = {text.strip(): each for text, each in address.map.items()}
        if text_of(leaf) not in numbers:
            raise Undecodable(f'the text "{printable(text_of(leaf))[:60]}" is not in map')
        return numbers[text_of(leaf)]
    if builtin == k.NULL:
        raise Undecodable(REASONS[k.NO_VALUE])
    if builtin > k.DOUBLE and builtin != k.DATE_TIME:
        raise Undecodable(f"a {leaf.VariantType.name}, which cannot be read as a number")
    if address.map is not None:
        raise Undecodable(REASONS[k.NOT_TEXT])
    if address.bit is not None:
        if reason := k.objection(builtin, -1, -1, address.bit):
            raise Undecodable(REASONS[reason])
        return float(value >> address.bit & 1)
    if isinstance(value, datetime.datetime):
        if not 0 < round(value.timestamp()) * 10**7 + k.UNIX_EPOCH < k.END_OF_TIME:
            raise Undecodable(REASONS[k.NO_VALUE])
        return value.timestamp()
    if not math.isfinite(value):
        raise Undecodable(REASONS[k.NOT_FINITE])
    return float(value)
