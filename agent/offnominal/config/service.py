"""The settings that only `run` uses."""

import ipaddress
import re
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PlainValidator, WithJsonSchema

from offnominal.settings import Duration, Settings, Text
from offnominal.settings.base import show

_BYTES = {"kb": 10**3, "mb": 10**6, "gb": 10**9}


def _size(value: Any) -> int:
    pattern = r"\s*([0-9]{1,9}(?:\.[0-9]*)?)\s*([kmg]b)\s*"
    match = re.fullmatch(pattern, value.lower()) if isinstance(value, str) else None
    if match and (size := round(float(match[1]) * _BYTES[match[2]])) >= 100_000:
        return size
    raise ValueError(f"expected a size of at least 100 kB, in kB, MB or GB, found {show(value)}.")


def _ip_address(host: str) -> str:
    try:
        return str(ipaddress.ip_address("127.0.0.1" if host == "localhost" else host))
    except ValueError:
        raise ValueError(f"{show(host)} is not an IP address, such as 127.0.0.1.") from None


Size = Annotated[int, PlainValidator(_size), WithJsonSchema({"type": "string", "format": "size"})]


class StateSettings(Settings):
    """What the service keeps in its state directory."""

    max_age: Duration = Field(default=3600.0, json_schema_extra={"default": "1 h"})
    """Older state is not resumed. A slow scan is allowed three of its samples. With 0, nothing is resumed."""
    journal_size: Size = Field(default=50_000_000, json_schema_extra={"default": "50 MB"})
    """The journal drops its oldest entries to stay within this."""


class FlightRecorderSettings(Settings):
    """The polls around each alarm, saved for `replay`. With `before` and `after` both 0, it is off."""

    before: Duration = Field(default=300.0, json_schema_extra={"default": "5 min"})
    """How long before the alarm a recording starts."""
    after: Duration = Field(default=120.0, json_schema_extra={"default": "2 min"})
    """How long it goes on after the last alarm in it."""
    budget: Size = Field(default=500_000_000, json_schema_extra={"default": "500 MB"})
    """The oldest recordings are deleted to stay within this."""


class HttpSettings(Settings):
    """A read-only port with a status page, `/metrics` and `/healthz`. It has no log-in."""

    port: Annotated[int, Field(strict=True, ge=0, le=65535)]
    """The TCP port. With 0 any free one is taken, which the log and `status` name."""
    host: Annotated[Text, AfterValidator(_ip_address)] = "127.0.0.1"
    """The address to listen on. Any but loopback shows the plant's values to that network."""
