"""Installs the committed tree in three ways, each outside the checkout, and runs every demo from each.

It needs pip's index for the dependencies. `python -m benchmarks.install PLANT...` runs only those demos.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import ROOT
from offnominal.simulation.plants import PLANTS

ENVIRONMENT = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHON", "NUMBA"))}


def call(*command, cwd, env=ENVIRONMENT):
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True)
    if done.returncode:
        print(f"$ {' '.join(map(str, command))}\n{done.stdout[-1500:]}{done.stderr[-1500:]}", flush=True)
    done.check_returncode()


def with_pip(folder, requirement):
    call(sys.executable, "-m", "venv", "venv", cwd=folder)
    call(folder / "venv/bin/pip", "install", "--quiet", requirement, cwd=folder)
    return folder / "venv/bin/offnominal"


def wheel(folder, clone):
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", clone, cwd=folder)
    return with_pip(folder, next(folder.glob("offnominal-*.whl")))


def git_url(folder, clone):
    return with_pip(folder, f"git+{clone.as_uri()}")


def offline_bundle(folder, clone):
    call("make", "bundle", f"PYTHON={sys.executable}", cwd=clone)
    bundle = clone / "dist/offnominal-bundle.tar.gz"
    print(f"the bundle has {bundle.stat().st_size / 1e6:.0f} MB")
    call("tar", "xf", bundle, cwd=folder)
    # Without pip's settings, so that no index or folder of wheels can make up for what the bundle lacks.
    bare = {"PATH": os.environ["PATH"], "PIP_CONFIG_FILE": os.devnull}
    call("offnominal-bundle/install.sh", "--python", sys.executable, "--root", "root", cwd=folder, env=bare)
    return folder / "root/usr/local/bin/offnominal"


def main():
    failed = 0
    with TemporaryDirectory() as scratch:
        clone = Path(scratch, "clone")
        call("git", "clone", "--quiet", ROOT, clone, cwd=scratch)
        for install in (wheel, git_url, offline_bundle):
            with TemporaryDirectory() as folder:
                command = install(Path(folder), clone)
                for plant in sys.argv[1:] or PLANTS:
                    began, outcome = time.monotonic(), "ok"
                    try:
                        call(command, "demo", plant, cwd=folder)
                    except subprocess.CalledProcessError:
                        failed, outcome = failed + 1, "FAILED"
                    took = time.monotonic() - began
                    print(f"{install.__name__:15} demo {plant:17} {outcome:6} {took:4.0f} s", flush=True)
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
