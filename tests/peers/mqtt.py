"""Mosquitto on loopback, a subscriber, and an independent Sparkplug codec."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.peers import HERE, Peer, free_port, require


class Mosquitto:
    """`options` are further lines of its configuration. It keeps nothing through a kill."""

    def __init__(self, folder, options="allow_anonymous true"):
        self.program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        require(self.program, "mosquitto")
        self.port, self.config = free_port(), Path(folder) / "mosquitto.conf"
        head = (
            f"user {getpass.getuser()}\nlog_dest none\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1"
        )
        self.config.write_text(f"{head}\n{options}\n")

    def start(self):
        self.process = subprocess.Popen([self.program, "-c", self.config], stderr=subprocess.DEVNULL)
        while self.process.poll() is None:
            try:
                socket.create_connection(("127.0.0.1", self.port)).close()
                return self
            except OSError:
                time.sleep(0.01)
        raise RuntimeError(f"mosquitto does not start with {self.config}")

    def kill(self):
        self.process.kill()
        self.process.wait()

    __enter__ = start

    def __exit__(self, *error):
        self.kill()


class Tahu(Peer):
    def __init__(self):
        installed = shutil.which("node") and (HERE / "node_modules" / "sparkplug-payload").exists()
        require(installed, "sparkplug-payload")
        self._lock = threading.Lock()

    def command(self):
        return ["node", HERE / "sparkplug_codec.js"]

    def decode(self, payload):
        with self._lock:
            return json.loads(self.tell(json.dumps({"decode": payload.hex()})))

    def encode(self, **payload):
        with self._lock:
            return bytes.fromhex(json.loads(self.tell(json.dumps({"encode": payload}))))


@dataclass
class Heard:
    topic: str
    content: dict | None
    qos: int
    retained: bool

    @property
    def verb(self):
        return self.topic.split("/")[2] if self.topic.startswith("spBv1.0/") else ""

    @property
    def metrics(self):
        return self.content.get("metrics", []) if self.verb else []

    def metric(self, name):
        return next((metric for metric in self.metrics if metric["name"] == name), None)


class Subscriber:
    """Hears everything, and returns by itself. Given a `host`, it is that Sparkplug host application."""

    def __init__(self, port, codec=None, host=None):
        self.heard, self.codec, self.port, self.host = [], codec, port, host
        self.subscribed = threading.Event()
        self.client = client = Client(CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(0.05, 0.2)
        client.on_pre_connect = self._leave_will
        client.on_connect = lambda *_: client.subscribe("#", 1)
        client.on_subscribe = self._announce
        client.on_disconnect = lambda *_: self.subscribed.clear()
        client.on_message = self._hear

    def __enter__(self):
        self.client.connect("127.0.0.1", self.port)
        self.client.loop_start()
        assert self.subscribed.wait(60)
        return self

    def __exit__(self, *error):
        if self.host:
            self.client.publish(*self._state(False))
        self.client.disconnect()
        self.client.loop_stop()

    def _state(self, online):
        return f"spBv1.0/STATE/{self.host}", json.dumps({"online": online, "timestamp": self._stamp}), 1, True

    def _leave_will(self, *_):
        self._stamp = round(time.time() * 1000)
        if self.host:
            self.client.will_set(*self._state(False))

    def _announce(self, *_):
        if self.host:
            self.client.publish(*self._state(True))
        self.subscribed.set()

    def _hear(self, client, data, message):
        if "/STATE/" in message.topic or "CMD/" in message.topic:
            return
        if message.topic.startswith("spBv1.0/"):
            content = self.codec.decode(message.payload)
        else:
            content = json.loads(message.payload) if message.payload else None
        self.heard.append(Heard(message.topic, content, message.qos, message.retain))

    def of(self, verb):
        return [message for message in self.heard if message.verb == verb]

    def on(self, subtopic):
        return [message.content for message in self.heard if message.topic.endswith(f"/{subtopic}")]

    def values(self, name, historical=False):
        return [
            metric["value"]
            for message in self.heard
            for metric in message.metrics
            if metric["name"] == name and metric.get("isHistorical", False) == historical
        ]

    def events(self):
        texts = [*self.values("Event"), *self.values("Event", historical=True)]
        return [json.loads(text) for text in texts if text] + self.on("events")
