"""How the model's error wanders between results, which decides how far each result corrects it."""

import math

import numpy as np
from scipy.optimize import minimize

from offnominal.blocks.recycle.block import blank_memory
from offnominal.blocks.recycle.fitting.estimate import Estimate
from offnominal_kernels import Floats
from offnominal_kernels import lab as k

MOST_RESULTS = 5000
LEAST_WALK = 0.01
"""Of the error's variance, per result or per ten samples. However steady the record, the plant will drift."""


def fit_bias(estimate: Estimate) -> dict[str, float]:
    """A random walk, a part that fades and the results' own noise, by maximum likelihood."""
    record = estimate.record
    sampled, errors = record.rows[-MOST_RESULTS:].astype(float), estimate.misses[record.used][-MOST_RESULTS:]
    variance = max(float(errors.var()), (1e-3 * record.spread) ** 2)
    spacing = float(np.median(np.diff(sampled)))
    # What lasts longer than the delay counts as lasting, so that a hint makes up for all of it.
    slowest = max(max(path.delay for path in estimate.process.paths), 2 * spacing, 10)
    rules = np.zeros(k.RULES)
    rules[[k.GATE, k.FARTHEST]] = np.inf

    def unpacked(logs: Floats) -> dict[str, float]:
        walk, fading, time, noise = np.exp(logs).tolist()
        sizes = {"walk": walk / spacing, "fading": fading, "noise": noise, "variance": 1.0}
        return {**{key: size * variance for key, size in sizes.items()}, "pole": math.exp(-1 / time)}

    def cost(logs: Floats) -> float:
        bias = unpacked(logs)
        rules[[k.WALK, k.FADING, k.POLE, k.NOISE]] = bias["walk"], bias["fading"], bias["pole"], bias["noise"]
        return k.deviance(rules, blank_memory(variance, bias["fading"]), sampled, errors) / len(errors)

    walk = LEAST_WALK * spacing / max(spacing, 10)
    bounds = np.log([(walk, 10), (1e-4, 10), (spacing / 2, slowest), (1e-3, 10)])
    start = np.log([0.05, 0.3, 1.5 * spacing, 0.3])
    return unpacked(minimize(cost, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6}).x)
