"""The settings of `mqtt:`."""

import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from offnominal.settings import Duration, File, Mistake, Period, Settings, Text
from offnominal.settings.base import show
from offnominal.settings.secrets import login_mistakes

_NOT_IN_A_LEVEL = re.compile(r"[/+#\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_TLS_KEYS = ("ca_certificate", "server_certificate", "certificate")


def _host(host: str) -> str:
    if "@" in host:
        # The text is not repeated, since it probably holds a password.
        raise ValueError("a host may not hold a log-in. Use user with password_file or password_env.")
    is_name = re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", host)
    is_ipv6 = re.fullmatch(r"[0-9a-fA-F:.]+(%\w+)?", host) and host.count(":") >= 2
    if not (is_name or is_ipv6):
        raise ValueError(f"{show(host)} is not a host. Give only its name or address; port is a key too.")
    return host


def _level(name: str) -> str:
    if not 0 < len(name) <= 200 or _NOT_IN_A_LEVEL.search(name):
        raise ValueError(f"{show(name)} cannot be part of a topic. Use 1 to 200 characters, and no / + or #.")
    return name


def _topic(topic: str) -> str:
    levels = topic.split("/")
    if len(topic) > 1000 or topic.startswith("$") or any(not s or _NOT_IN_A_LEVEL.search(s) for s in levels):
        raise ValueError(f'{show(topic)} is not a topic. Write it like "mill/monitoring/dryer".')
    return topic


Level = Annotated[Text, AfterValidator(_level)]


class MqttSettings(Settings):
    """A broker to which alarms, hints, signals and health are published, in shadow mode too."""

    host: Annotated[Text, AfterValidator(_host)]
    """The broker's name or address."""
    port: Annotated[int, Field(strict=True, ge=1, le=65535)] | None = None
    """Default: 8883, or 1883 with `security: none`."""
    format: Literal["sparkplug", "json"] = "sparkplug"
    """Sparkplug B, or plain JSON."""
    group: Level = "offnominal"
    """The Sparkplug group: a site or an area."""
    node: Level | None = None
    """The agent's name, which no other in the group may have. Default: the name of this file."""
    topic: Annotated[Text, AfterValidator(_topic)] | None = None
    """For `json`, what every topic begins with. Default: `GROUP/NODE`."""
    signals: list[Text] = Field(default_factory=list)
    """The tags and block outputs to publish. `*` and `?` match several, as in `bowl.*`."""
    units: dict[Text, Text] = Field(default_factory=dict)
    """Units for block outputs, by signal. A tag has its own `unit`."""
    interval: Period = Field(default=1.0, json_schema_extra={"default": "1 s"})
    """How often values are looked at, and sent if they have changed. Changes of state go at once."""
    primary_host: Level | None = None
    """The Sparkplug host application to wait for. While it is offline, events are kept for it."""
    grace: Duration = Field(default=5.0, json_schema_extra={"default": "5 s"})
    """What subscribers need to notice an outage, or to return. Events of this long before one are sent again,
    and without `primary_host`, stored events wait this long after it."""
    security: Literal["tls", "none"] = "tls"
    """With `none`, nothing is encrypted, and the broker's identity is not checked."""
    ca_certificate: File | None = None
    """The authority that issued the broker's certificate (PEM or DER). Default: those of the system."""
    server_certificate: File | None = None
    """Accept only the broker that shows this certificate (PEM or DER), whoever issued it."""
    certificate: File | None = None
    """The agent's certificate (PEM), for a broker that asks for one."""
    private_key: File | None = None
    """The unencrypted key of `certificate`."""
    user: Text | None = None
    """The user name to log in with."""
    password_file: File | None = None
    """A file that holds the password. `$NAME` in the path is taken from the environment."""
    password_env: Text | None = None
    """The name of an environment variable that holds the password."""
    timeout: Period = Field(default=10.0, json_schema_extra={"default": "10 s"})
    """How long to wait for the broker, and MQTT's keep-alive. It declares a silent agent dead after 1.5
    times this."""

    def mistakes(self) -> Iterator[Mistake]:
        yield from login_mistakes(self.user, self.password_file, self.password_env)
        if self.certificate and not self.private_key:
            yield Mistake("certificate", "needs private_key.")
        if self.private_key and not self.certificate:
            yield Mistake("private_key", "needs certificate.")
        if self.ca_certificate and self.server_certificate:
            yield Mistake("server_certificate", "give either ca_certificate or server_certificate.")
        for key in _TLS_KEYS:
            if self.security == "none" and getattr(self, key) is not None:
                yield Mistake(key, "has no effect with security: none.")
        if self.topic and self.format == "sparkplug":
            yield Mistake("topic", "is only for format: json. Sparkplug's topics follow from group and node.")
        if not 0.05 <= self.interval <= 3600:
            yield Mistake("interval", "expected 50 ms to 1 h.")
        if not 1 <= self.timeout <= 3600:
            yield Mistake("timeout", "expected 1 s to 1 h.")

    @property
    def tcp_port(self) -> int:
        return self.port or (8883 if self.security == "tls" else 1883)

    def describe(self) -> str:
        scheme = "mqtts" if self.security == "tls" else "mqtt"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{scheme}://{host}:{self.tcp_port}"

    def node_name(self, config_path: Path) -> str:
        return self.node or _NOT_IN_A_LEVEL.sub("_", config_path.stem)

    def chosen(self, signals: Iterable[str]) -> list[str]:
        """Those of the signals that are published."""
        names = set(self.signals)
        patterns = [name for name in names if "*" in name or "?" in name]
        return [
            signal
            for signal in signals
            if signal in names or any(fnmatchcase(signal, pattern) for pattern in patterns)
        ]
