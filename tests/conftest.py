import os

from hypothesis import HealthCheck, settings

# Two test processes share two cores, and small matrices gain nothing from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests start hundreds of processes, and each would otherwise parse every module again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Lets the block contract count allocations inside kernels.
os.environ.setdefault("NUMBA_NRT_STATS", "1")

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
