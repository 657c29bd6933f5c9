"""Whether the application that the messages are meant for is there, as it says on Sparkplug's STATE topic."""

import json
import math
from contextlib import suppress


class PrimaryHost:
    """For one session. With no name, there is nobody to wait for."""

    def __init__(self, name: str | None) -> None:
        self.topic = f"spBv1.0/STATE/{name}" if name else None
        self.online = name is None
        self.absence = f"the primary host {name} is offline"
        self._stamp = -math.inf

    def hear(self, payload: bytes) -> None:
        with suppress(ValueError, KeyError, TypeError, OverflowError, RecursionError):
            state = json.loads(payload)
            stamp = float(state["timestamp"])
            # The will of one of the host's earlier sessions may come late.
            if stamp >= self._stamp:
                self.online = state["online"] is True
                self._stamp = stamp
