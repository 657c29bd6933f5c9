"""Plain values in the configuration: numbers, text, names, ranges and paths."""

import keyword
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidationInfo, WithJsonSchema

from offnominal.settings.base import show

# Strict, so that `true` is not taken for 1.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0)]
NonNegative = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0)]
Count = Annotated[int, Field(strict=True, ge=0)]

RESERVED = frozenset([*keyword.kwlist, "true", "false", "pi", "time"])


def _as_written(value: Any) -> Any:
    """Where text is expected, `007` and `1.10` are text, and keep their zeros."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return getattr(value, "spelling", str(value))
    return value


def check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(
            f"{show(name)} is not a name. Use letters, digits and underscores, and don't start with a digit."
        )
    if name in RESERVED:
        raise ValueError(f'"{name}" is a reserved word. Choose another name, such as "{name}_1".')
    return name


def _ordered(pair: list[float]) -> list[float]:
    if len(pair) != 2:
        raise ValueError(f"expected [low, high], found {show(pair)}.")
    if pair[0] >= pair[1]:
        raise ValueError(f"expected [low, high] with low below high, found [{pair[0]:g}, {pair[1]:g}].")
    return pair


def _beside_the_file(value: Any, info: ValidationInfo) -> Path:
    value = _as_written(value)
    if not isinstance(value, str | Path) or not str(value) or "\0" in str(value):
        raise ValueError(f"expected a path, found {show(value)}.")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / value


Text = Annotated[str, BeforeValidator(_as_written)]
Name = Annotated[Text, AfterValidator(check_name)]
Bounds = Annotated[
    list[Number],
    AfterValidator(_ordered),
    WithJsonSchema(
        {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2, "format": "[low, high]"}
    ),
]
File = Annotated[Path, PlainValidator(_beside_the_file), WithJsonSchema({"type": "string", "format": "path"})]
