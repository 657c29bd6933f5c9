"""What every section of the configuration is made of: the base class, plain values and units."""

from offnominal.settings.base import Mistake, Settings
from offnominal.settings.units import Duration, Period, Rate, format_duration, parse_duration
from offnominal.settings.values import Bounds, Count, File, Name, NonNegative, Number, Positive, Text

__all__ = [
    "Bounds",
    "Count",
    "Duration",
    "File",
    "Mistake",
    "Name",
    "NonNegative",
    "Number",
    "Period",
    "Positive",
    "Rate",
    "Settings",
    "Text",
    "format_duration",
    "parse_duration",
]
