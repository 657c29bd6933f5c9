"""The files of a backtest appear together and finished, or the earlier ones stay as they were."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from offnominal.errors import UserError

SIGNALS, EVENTS, REPORT = NAMES = "signals.csv", "events.jsonl", "report.html"


def check_folder(folder: Path, inputs: Sequence[Path]) -> None:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. --out takes a folder.")
    for path in (folder / name for name in NAMES):
        if path.is_dir():
            raise UserError(f"{path} is a folder. Move it, or choose another --out.")
        if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
            raise UserError(f"{path} is an input, and would be overwritten. Choose another --out.")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A folder to write the files in. They are moved to `folder` if nothing goes wrong."""
    made = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as draft:
            yield Path(draft)
            for name in NAMES:
                Path(draft, name).replace(folder / name)
    finally:
        if made and not any(folder.iterdir()):
            folder.rmdir()
