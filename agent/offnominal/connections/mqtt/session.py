"""One session with a broker, in MQTT 3.1.1. It blocks, and belongs to the thread that made it."""

import math
import os
import selectors
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from offnominal.connections.base import LinkError, explain
from offnominal.connections.mqtt.settings import MqttSettings
from offnominal.connections.mqtt.tls import context_for, explain_tls
from offnominal.settings import format_duration
from offnominal.settings.secrets import SecretError, read_password

_NEVER_SUBSCRIBED = "offnominal/round-trip"


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False


class Session:
    """Whatever goes wrong raises LinkError, and a new session has to be made."""

    def __init__(self, settings: MqttSettings, client_id: str, will: Message | None = None) -> None:
        self._settings = settings
        self.received: list[Message] = []
        self.read_up_to = -math.inf
        """The broker has read all that was published before this time on the monotonic clock."""
        self._asked_at: float | None = None
        self._verdict: ReasonCode | None = None
        self._grants: list[ReasonCode] | None = None
        self._client = client = Client(CallbackAPIVersion.VERSION2, client_id, reconnect_on_failure=False)
        client.connect_timeout = settings.timeout
        # The library would otherwise hold some messages back, and a round trip could overtake them.
        client.max_inflight_messages = 0
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = self._on_unsubscribe
        client.on_message = self._on_message
        if will:
            client.will_set(*will)

    def connect(self) -> None:
        """Returns once the log-in has been sent."""
        settings, client = self._settings, self._client
        try:
            if settings.user is not None:
                password = read_password(settings.password_file, settings.password_env)
                client.username_pw_set(settings.user, password)
            if settings.security == "tls":
                client.tls_set_context(context_for(settings))
            client.connect(settings.host, settings.tcp_port, keepalive=math.ceil(settings.timeout))
        except (ssl.SSLEOFError, ConnectionResetError):
            raise self._refused_early() from None
        except ssl.SSLError as error:
            raise LinkError(explain_tls(error)) from None
        except (OSError, SecretError, UnicodeError) as error:
            raise LinkError(explain(error)) from None

    def await_welcome(self) -> None:
        try:
            self._until(lambda: self._verdict is not None)
        except _Closed:
            if self._verdict is None:
                raise self._refused_early() from None
        if self._verdict is not None and self._verdict.is_failure:
            raise LinkError(f"it refuses the log-in: {str(self._verdict).lower()}")

    def subscribe(self, topics: Sequence[str]) -> None:
        self._grants = None
        self._client.subscribe([(topic, 1) for topic in topics])
        self._until(lambda: self._grants is not None)
        grants: Sequence[ReasonCode] = self._grants or ()
        for topic, grant in zip(topics, grants, strict=False):
            if grant.is_failure:
                raise LinkError(f"it refuses a subscription to {topic}")

    def publish(self, message: Message) -> None:
        self._check(self._client.publish(*message).rc)

    @property
    def congested(self) -> bool:
        """Whether the network has yet to take something that was published."""
        return self._client.want_write()

    def begin_round_trip(self) -> None:
        """Its answer moves `read_up_to`. Nothing is done while one is under way.

        Sparkplug's messages get no acknowledgement. But a broker reads in order, and must answer a request
        to end a subscription, even one that never was.
        """
        if self._asked_at is None:
            self._asked_at = time.monotonic()
            self._check(self._client.unsubscribe(_NEVER_SUBSCRIBED)[0])

    def flush(self) -> None:
        """Returns once the broker has read everything."""
        self._until(lambda: self._asked_at is None)
        self.begin_round_trip()
        self._until(lambda: self._asked_at is None)

    def wait(self, seconds: float, bell: socket.socket | None = None) -> None:
        """Send and receive. Returns when something has come, or the bell is readable, or the time is up."""
        client, line = self._client, self._client.socket()
        if line is None:
            raise _Closed
        if isinstance(line, ssl.SSLSocket) and line.pending():
            seconds = 0
        with selectors.PollSelector() as selector:
            writing = selectors.EVENT_WRITE if self.congested else 0
            selector.register(line, selectors.EVENT_READ | writing)
            if bell:
                selector.register(bell, selectors.EVENT_READ)
            selector.select(seconds)
        self._check(client.loop_read())
        self._check(client.loop_write())
        if client.loop_misc() or client.socket() is None:
            raise self._silent()
        if self._asked_at is not None and time.monotonic() - self._asked_at > self._settings.timeout:
            raise self._silent()

    def leave(self) -> None:
        """End the session so that the broker drops the will."""
        self._client.disconnect()

    def close(self) -> None:
        """Unless `leave` came first, the broker publishes the will."""
        if line := self._client.socket():
            with suppress(OSError):
                line.close()

    def _until(self, condition: Callable[[], bool]) -> None:
        end = time.monotonic() + self._settings.timeout
        while not condition():
            if time.monotonic() > end:
                raise self._silent()
            self.wait(0.25)

    def _check(self, outcome: MQTTErrorCode) -> None:
        if outcome != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise _Closed

    def _silent(self) -> LinkError:
        return LinkError(f"no answer within {format_duration(self._settings.timeout)}")

    def _refused_early(self) -> LinkError:
        if self._settings.security == "tls":
            guess = "The port may not use TLS, or may want a certificate that it trusts"
        else:
            guess = "The port may need TLS"
        return LinkError(f"it closed the connection before the log-in. {guess}")

    def _on_connect(self, client: Client, data: Any, flags: Any, verdict: ReasonCode, extra: Any) -> None:
        self._verdict = verdict

    def _on_subscribe(
        self, client: Client, data: Any, mid: int, grants: list[ReasonCode], extra: Any
    ) -> None:
        self._grants = grants

    def _on_unsubscribe(self, *answer: Any) -> None:
        if self._asked_at is not None:
            self.read_up_to = self._asked_at
            self._asked_at = None

    def _on_message(self, client: Client, data: Any, message: MQTTMessage) -> None:
        self.received.append(Message(message.topic, bytes(message.payload), message.qos, message.retain))


class _Closed(LinkError):
    def __init__(self) -> None:
        super().__init__("the connection was closed")


def login_problem(settings: MqttSettings) -> str:
    """Connect and leave, publishing nothing. The name is its own, so that no running agent is displaced."""
    session = Session(settings, f"offnominal-check-{os.getpid()}")
    try:
        session.connect()
        session.await_welcome()
        session.leave()
    except LinkError as error:
        return str(error)
    finally:
        session.close()
    return ""
