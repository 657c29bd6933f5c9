"""Sparkplug B (Eclipse Sparkplug 3.0). The agent is an edge node without devices."""

import time
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from offnominal.connections.mqtt.session import Message
from offnominal.service.remember.history.journal import Entry, Numbered
from offnominal.service.show.mqtt import protobuf
from offnominal.service.show.mqtt.board import News, Reading, Samples, Value
from offnominal.service.show.mqtt.form import TIMES, Form, event_json

REBIRTH = "Node Control/Rebirth"
GOOD, BAD = 192, 0


class Type(IntEnum):
    INT32 = 3
    INT64 = 4
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12
    DATE_TIME = 13


class _PayloadField(IntEnum):
    TIMESTAMP = 1
    METRICS = 2
    SEQ = 3


class _MetricField(IntEnum):
    NAME = 1
    TIMESTAMP = 3
    DATATYPE = 4
    IS_HISTORICAL = 5
    IS_NULL = 7
    PROPERTIES = 9
    LONG = 11
    DOUBLE = 13
    BOOLEAN = 14
    STRING = 15


class _PropertySetField(IntEnum):
    KEYS = 1
    VALUES = 2


class _PropertyField(IntEnum):
    TYPE = 1
    INT = 3
    STRING = 8


class Metric(NamedTuple):
    name: str
    type: Type
    value: Value
    time: float
    measured: bool = False
    """Whether it has a quality, which is bad while it has no value."""
    unit: str = ""


_MEASURED = {"active": Type.BOOLEAN, "value": Type.DOUBLE}
"""The fields of readings that may be unknown."""
_PLAIN_TYPES = {bool: Type.BOOLEAN, int: Type.INT64, str: Type.STRING}


class Sparkplug(Form):
    def __init__(self, group: str, node: str) -> None:
        self._group, self._node = group, node
        self.commands = self._topic("NCMD")
        self._sequence = 0
        self._sent: dict[str, Value] = {}
        """The last value of each metric of the birth. No other metric may be sent."""

    def death(self, session: int) -> Message:
        now = time.time()
        payload = _payload([_encoded(Metric("bdSeq", Type.INT64, session, now))])
        return Message(self._topic("NDEATH"), payload, qos=1)

    def birth(self, session: int, everything: News) -> list[Message]:
        now = time.time()
        metrics = [
            Metric("bdSeq", Type.INT64, session, now),
            Metric(REBIRTH, Type.BOOLEAN, False, now),
            Metric("Event", Type.STRING, None, now),
            *_metrics(everything),
        ]
        self._sequence = 0
        self._sent = {metric.name: metric.value for metric in metrics}
        # A receiver has marked its values stale as of the death, and may ignore any that are older.
        encoded = [
            _encoded(metric._replace(time=max(now, metric.time)), with_unit=True) for metric in metrics
        ]
        return self._numbered("NBIRTH", encoded)

    def changes(self, news: News) -> list[Message]:
        changed = []
        for metric in _metrics(news):
            if metric.value != self._sent[metric.name]:
                self._sent[metric.name] = metric.value
                changed.append(_encoded(metric))
        return self._numbered("NDATA", changed)

    def events(self, events: Sequence[Numbered], historical: bool) -> list[Message]:
        metrics = []
        for event in events:
            metrics.append(Metric("Event", Type.STRING, event_json(event, historical), event.entry.time))
            if historical:
                metrics += [metric for metric in _past(event.entry) if metric.name in self._sent]
        return self._numbered("NDATA", [_encoded(metric, historical=historical) for metric in metrics])

    def asks_for_birth(self, message: Message) -> bool:
        """This is the one command that is obeyed. A write to any other metric is ignored."""
        if message.topic != self.commands or message.retain:
            return False
        try:
            for field, content in protobuf.fields(message.payload):
                if field == _PayloadField.METRICS and isinstance(content, bytes):
                    metric = dict(protobuf.fields(content))
                    if metric.get(_MetricField.NAME) == REBIRTH.encode() and metric.get(_MetricField.BOOLEAN):
                        return True
        except ValueError:
            return False
        return False

    def _numbered(self, verb: str, metrics: Sequence[bytes]) -> list[Message]:
        if not metrics:
            return []
        payload = _payload(metrics) + protobuf.integer(_PayloadField.SEQ, self._sequence)
        self._sequence = (self._sequence + 1) % 256
        return [Message(self._topic(verb), payload)]

    def _topic(self, verb: str) -> str:
        return f"spBv1.0/{self._group}/{verb}/{self._node}"


def _metrics(news: News) -> Iterator[Metric]:
    for reading in news.readings:
        yield from _of_reading(reading)
    if news.samples:
        yield from _of_samples(news.samples)


def _of_reading(reading: Reading) -> Iterator[Metric]:
    folder = reading.section.capitalize()
    if reading.name:
        folder += f"/{reading.name}"
    for key, value in reading.fields.items():
        name = f"{folder}/{key.replace('_', ' ').capitalize()}"
        if key in _MEASURED:
            unit = str(reading.fields.get("unit", ""))
            yield Metric(name, _MEASURED[key], value, reading.time, measured=True, unit=unit)
        elif key in TIMES:
            yield Metric(name, Type.DATE_TIME, value, reading.time)
        elif key != "unit":
            yield Metric(name, _PLAIN_TYPES[type(value)], value, reading.time)


def _of_samples(samples: Samples) -> Iterator[Metric]:
    for signal, value in zip(samples.signals, samples.values, strict=True):
        # A block's outputs make a folder. Some hosts take no full stop in the name of a tag.
        name = f"Signals/{signal.name.replace('.', '/')}"
        yield Metric(name, Type.DOUBLE, value, samples.time, measured=True, unit=signal.unit)
        if signal.codes is not None:
            yield Metric(f"{name} meaning", Type.STRING, signal.meaning(value), samples.time, measured=True)


def _past(entry: Entry) -> Iterable[Metric]:
    """What an event would have changed, had it been sent at its time."""
    if entry.kind == "alarm":
        active = None if entry.state == "unknown" else entry.state == "active"
        fields: dict[str, Value] = {"state": entry.state, "active": active, "explanation": entry.detail}
        return _of_reading(Reading("alarms", entry.name, fields, entry.time))
    if entry.kind == "hint":
        state = "valid" if entry.state == "normal" else entry.state
        return _of_reading(Reading("hints", entry.name, {"state": state}, entry.time))
    return []


def _payload(metrics: Iterable[bytes]) -> bytes:
    stamp = protobuf.integer(_PayloadField.TIMESTAMP, _milliseconds(time.time()))
    return stamp + b"".join(protobuf.nested(_PayloadField.METRICS, metric) for metric in metrics)


def _encoded(metric: Metric, historical: bool = False, with_unit: bool = False) -> bytes:
    parts = [
        protobuf.text(_MetricField.NAME, metric.name),
        protobuf.integer(_MetricField.TIMESTAMP, _milliseconds(metric.time)),
        protobuf.integer(_MetricField.DATATYPE, metric.type),
    ]
    if historical:
        parts.append(protobuf.integer(_MetricField.IS_HISTORICAL, True))
    if metric.measured:
        properties = _BAD_QUALITY if metric.value is None else _GOOD_QUALITY
        if with_unit and metric.unit:
            properties += _property("engUnit", Type.STRING, protobuf.text(_PropertyField.STRING, metric.unit))
        parts.append(protobuf.nested(_MetricField.PROPERTIES, properties))
    parts.append(_value(metric))
    return b"".join(parts)


def _value(metric: Metric) -> bytes:
    if metric.value is None:
        return protobuf.integer(_MetricField.IS_NULL, True)
    match metric.type:
        case Type.DOUBLE:
            return protobuf.double(_MetricField.DOUBLE, float(metric.value))
        case Type.BOOLEAN:
            return protobuf.integer(_MetricField.BOOLEAN, bool(metric.value))
        case Type.STRING:
            return protobuf.text(_MetricField.STRING, str(metric.value))
        case Type.DATE_TIME:
            return protobuf.integer(_MetricField.LONG, _milliseconds(float(metric.value)))
        case _:
            return protobuf.integer(_MetricField.LONG, int(metric.value))


def _property(key: str, kind: Type, value: bytes) -> bytes:
    content = protobuf.integer(_PropertyField.TYPE, kind) + value
    return protobuf.text(_PropertySetField.KEYS, key) + protobuf.nested(_PropertySetField.VALUES, content)


def _milliseconds(seconds: float) -> int:
    """Cut as the text of a time is, so that the two agree."""
    return round(seconds * 1e6) // 1000


_GOOD_QUALITY = _property("Quality", Type.INT32, protobuf.integer(_PropertyField.INT, GOOD))
_BAD_QUALITY = _property("Quality", Type.INT32, protobuf.integer(_PropertyField.INT, BAD))
