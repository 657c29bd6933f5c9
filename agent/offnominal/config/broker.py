"""Checks `mqtt:` against the signals that there are."""

from offnominal.config.draft import Draft
from offnominal.config.plant import Config
from offnominal.errors import suggestion


def check_mqtt(draft: Draft, config: Config) -> None:
    mqtt = config.top.mqtt
    # What an entry with mistakes would give is not known.
    if mqtt is None or draft.mistakes:
        return
    signals = [*config.tags, *config.block_of]
    known = set(signals)
    for i, name in enumerate(mqtt.signals):
        if name in known or draft.full:
            continue
        if name in config.alarms or name in config.hints:
            draft.report(("mqtt", "signals", i), f'leave "{name}" out: every alarm and hint is published.')
        elif not mqtt.model_copy(update={"signals": [name]}).chosen(signals):
            advice = suggestion(name, signals)
            draft.report(("mqtt", "signals", i), f'"{name}" matches no signal. {advice}'.rstrip())
    chosen = mqtt.chosen(signals)
    for name in mqtt.units:
        if name not in chosen:
            draft.report(
                ("mqtt", "units", name), f"is not among `signals`. {suggestion(name, chosen)}".rstrip()
            )
