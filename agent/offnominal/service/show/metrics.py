"""A view in Prometheus's text format."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

_FAMILIES = [
    ("connection", "up", "connection_up", "Whether it is connected."),
    ("connection", "sessions", "connection_sessions_total", "Successful connects."),
    ("scan", "ticks", "scan_ticks_total", "Polls that were due."),
    ("scan", "missed", "scan_missed_ticks_total", "Polls that could not be made."),
    ("scan", "late_reads", "scan_late_reads_total", "Answers that came too late to be used."),
    ("scan", "cycle", "scan_cycle_seconds", "From the last tick to the end of its work."),
    ("scan", "data_age", "scan_data_age_seconds", "Since a poll last brought a good value."),
    ("alarm", "activations", "alarm_activations_total", "How often it was raised."),
    ("output", "writes", "output_writes_total", "Writes that the server confirmed."),
    ("output", "failures", "output_failures_total", "Writes that failed."),
]
_STATES = {
    "alarm": ("active", "normal", "unknown", "suppressed", "shelved"),
    "hint": ("valid", "unknown", "suppressed"),
}


class _Metrics(Collector):
    def __init__(self, view: Mapping[str, Any], signals: Mapping[str, float], healthy: bool) -> None:
        self._view = view
        self._signals = signals
        self._healthy = healthy

    def collect(self) -> Iterator[Metric]:
        view, labels = self._view, ["version", "mode", "revision"]
        info = GaugeMetricFamily("offnominal_info", "The release and the configuration.", labels=labels)
        info.add_metric([view[label] for label in labels], 1)
        yield info
        yield GaugeMetricFamily("offnominal_healthy", "Whether /healthz answers 200.", self._healthy)
        yield GaugeMetricFamily("offnominal_problems", "Problems that `status` lists.", len(view["problems"]))
        yield GaugeMetricFamily("offnominal_bad_tags", "Tags that give no good value.", len(view["bad_tags"]))
        yield GaugeMetricFamily("offnominal_tasks", "Tasks on the event loop.", view["tasks"])
        for label, key, name, meaning in _FAMILIES:
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"offnominal_{name}", meaning, labels=[label])
            for subject, facts in view[f"{label}s"].items():
                family.add_metric([subject], math.nan if facts[key] is None else facts[key])
            yield family
        for label, states in _STATES.items():
            gauge = GaugeMetricFamily(
                f"offnominal_{label}_state", "1 for its state.", labels=[label, "state"]
            )
            for subject, facts in view[f"{label}s"].items():
                for state in states:
                    gauge.add_metric([subject, state], facts["state"] == state)
            yield gauge
        gauge = GaugeMetricFamily(
            "offnominal_signal", "The latest sample; NaN if unknown.", labels=["signal"]
        )
        for name, value in self._signals.items():
            gauge.add_metric([name], value)
        yield gauge
        yield from PROCESS_COLLECTOR.collect()


def exposition(view: Mapping[str, Any], signals: Mapping[str, float], healthy: bool) -> bytes:
    return generate_latest(_Metrics(view, signals, healthy))
