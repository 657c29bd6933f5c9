"""What tests of any part need: the command line, and the public recordings."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "offnominal"]


def offnominal(*arguments, **options):
    """Run a command as a user would. No outcome may show a traceback."""
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def public_data(name):
    path = Path(os.environ.get("OFFNOMINAL_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is absent: set OFFNOMINAL_DATA to the folder of public recordings")
    return path
