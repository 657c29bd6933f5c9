"""Plain JSON: retained topics for alarms, hints and the agent, and streams of events and signals."""

import time
from collections.abc import Sequence

from offnominal.connections.mqtt.session import Message
from offnominal.service.remember.history.journal import Numbered
from offnominal.service.show.mqtt.board import News, Reading, Samples
from offnominal.service.show.mqtt.form import TIMES, Form, as_json, event_json, utc

REPEAT_SIGNALS = 60.0
"""Seconds after which signals are sent though none has changed, for a subscriber that has come since."""


class PlainJson(Form):
    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._sent = Samples()
        self._sent_at = 0.0

    def death(self, session: int) -> Message:
        return self._message("status", as_json({"online": False}), retain=True)

    def birth(self, session: int, everything: News) -> list[Message]:
        self._sent = Samples()
        # "Online" comes last, when what is retained from an earlier session has been replaced.
        readings = sorted(everything.readings, key=lambda reading: reading.section == "agent")
        return self.changes(News(readings, everything.samples))

    def changes(self, news: News) -> list[Message]:
        messages = [self._reading(reading) for reading in news.readings]
        if news.samples and news.samples.signals:
            overdue = time.monotonic() - self._sent_at > REPEAT_SIGNALS
            if overdue or news.samples.values != self._sent.values:
                messages.append(self._signals(news.samples))
        return messages

    def events(self, events: Sequence[Numbered], historical: bool) -> list[Message]:
        return [self._message("events", event_json(event, historical)) for event in events]

    def _reading(self, reading: Reading) -> Message:
        content: dict[str, object] = {"time": utc(reading.time)}
        for key, value in reading.fields.items():
            content[key] = utc(float(value)) if key in TIMES and value is not None else value
        if reading.section == "agent":
            return self._message("status", as_json({"online": True, **content}), retain=True)
        return self._message(f"{reading.section}/{reading.name}", as_json(content), retain=True)

    def _signals(self, samples: Samples) -> Message:
        self._sent = samples
        self._sent_at = time.monotonic()
        signals = {}
        for signal, value in zip(samples.signals, samples.values, strict=True):
            content = {"value": value, "quality": "bad" if value is None else "good", "unit": signal.unit}
            if signal.codes is not None:
                content["meaning"] = signal.meaning(value)
            signals[signal.name] = content
        return self._message("signals", as_json({"time": utc(samples.time), "signals": signals}), qos=0)

    def _message(self, subtopic: str, text: str, qos: int = 1, retain: bool = False) -> Message:
        return Message(f"{self._topic}/{subtopic}", text.encode(errors="replace"), qos, retain)
