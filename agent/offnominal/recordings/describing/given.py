"""What the user has said about the columns: the keys that name them, and the tags that want them."""

from collections.abc import Sequence

from offnominal.errors import DataError, suggestion
from offnominal.recordings.notes import quoted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables.cells import key_of
from offnominal.recordings.tables.columns import Column


def called(name: str, columns: list[Column], key: str) -> list[Column]:
    """The columns that a name under `recording.<key>` means. `Time` is both `Time#1` and `Time#2`."""
    found = [c for c in columns if key_of(name) in (key_of(c.title), key_of(c.name), f"column_{c.at + 1}")]
    if not found:
        nearest = suggestion(name, [quoted(column.title)[1:-1] for column in columns])
        raise DataError(f"has no column {quoted(name)} for recording.{key}. {nearest}".strip())
    return found


class Given:
    def __init__(self, columns: list[Column], wanted: Sequence[str], settings: RecordingSettings) -> None:
        self.settings = settings
        self.wanted = {key_of(name) for name in wanted}

        def named_by(key: str) -> list[Column]:
            return list(
                dict.fromkeys(c for name in settings.named_by(key) for c in called(name, columns, key))
            )

        self.times = named_by("time_column")
        self.tags = named_by("tag_column")
        self.units = named_by("unit_column")
        self.machines = named_by("machine_columns")
        self.values = named_by("value_columns")
        self.qualities = named_by("quality_columns")
        self.ignored = named_by("ignored_columns")
        self._settled = {
            *self.tags,
            *self.units,
            *self.machines,
            *self.values,
            *self.qualities,
            *self.ignored,
        }

    def is_open(self, column: Column) -> bool:
        """Whether no key gives it another role than time."""
        return column not in self._settled

    def wants(self, column: Column) -> bool:
        """Whether it is asked for as a signal."""
        return key_of(column.name) in self.wanted or column in self.values
