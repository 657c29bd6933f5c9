"""Runs the benchmarks that are named, or all of them, each in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

names = sys.argv[1:] or sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))
failed = []
for name in names:
    print(f"\n== {name} ==", flush=True)
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=environment).returncode:
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
