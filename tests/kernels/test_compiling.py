import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import offnominal_kernels
from offnominal_kernels import kernel, reassociated

MODULES = {
    "outer": "from offnominal_kernels import kernel, middle\n"
    "@kernel\ndef read(a, i): return middle.scaled(a[i])",
    "middle": "from offnominal_kernels import step\nfrom offnominal_kernels.inner import (\n    GAIN,\n)\n"
    "@step\ndef scaled(x): return GAIN * x",
    "inner": "GAIN = 2",
    "unrelated": "",
}
SCRIPT = """if True:
    import importlib, pathlib, numpy
    from numba.core import config
    from offnominal_kernels import inner, middle, outer

    def show(index=0):
        for module in (inner, middle, outer):
            importlib.reload(module)
        try:
            value = outer.read(numpy.ones(2)[:1], index)
        except IndexError:
            value = "refused"
        print(value, "cached" if outer.read.stats.cache_hits else "compiled")

    show()
    pathlib.Path("offnominal_kernels/unrelated.py").write_text("GAIN = 5")
    show()
    pathlib.Path("offnominal_kernels/inner.py").write_text("GAIN = 3")
    show()
    for config.BOUNDSCHECK in (1, 0, 1):
        show(index=1)
"""


def test_the_cache_follows_imported_source_and_keeps_checked_builds_apart(tmp_path):
    package = tmp_path / "offnominal_kernels"
    package.mkdir()
    for name in ("__init__.py", "caching.py"):
        shutil.copy(Path(offnominal_kernels.__file__).with_name(name), package)
    for name, source in MODULES.items():
        (package / f"{name}.py").write_text(source)
    env = os.environ | {"NUMBA_CACHE_DIR": "cache", "NUMBA_BOUNDSCHECK": "0", "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-B", "-c", SCRIPT], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == [
        "2.0 compiled",
        "2.0 cached",
        "3.0 compiled",
        "refused compiled",
        "3.0 cached",
        "refused cached",
    ], done.stderr


@reassociated
def known_sum(values):
    total = 0.0
    for i in range(len(values)):
        if values[i] == values[i]:
            total += values[i]
    return total


@kernel
def add_up(values):
    return known_sum(values)


@kernel
def allocate(n):
    return np.zeros(n)[0]


def test_reassociated_sums_still_see_nan_and_inf():
    values = np.ones(100)
    values[::10] = np.nan
    assert add_up(values) == 90
    values[1] = np.inf
    assert add_up(values) == np.inf


def test_a_kernel_that_would_allocate_does_not_compile():
    with pytest.raises(Exception, match="Only accept returning of array"):
        allocate(3)
