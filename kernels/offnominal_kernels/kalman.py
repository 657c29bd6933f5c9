"""The Kalman filter of x⁺ = A x + B u + w, y = C x + D u + v: n states, p inputs and m measurements."""

import math

from offnominal_kernels import Floats, kernel

# How a state depends on a measurement: not at all, among others, or so that it is lost without it.
UNRELATED, INFORMS, NEEDED = range(3)


@kernel
def _whiten(system: Floats, noise: Floats, n: int, work: Floats) -> None:
    """Factor R = L Lᵀ over the measurements in use, and store [L⁻¹C, L] in the rows of `work` after n."""
    m = system.shape[0] - n
    used = n + m
    for i in range(m):
        if work[used, i]:
            for j in range(i + 1):
                total = noise[n + i, n + j] if work[used, j] else 0.0
                for k in range(j if work[used, j] else 0):
                    total -= work[n + i, n + k] * work[n + j, n + k]
                work[n + i, n + j] = (
                    math.sqrt(total) if i == j else total / work[n + j, n + j] if total else 0.0
                )
            for k in range(n):
                total = system[n + i, k]
                for j in range(i):
                    if work[used, j]:
                        total -= work[n + i, n + j] * work[n + j, k]
                work[n + i, k] = total / work[n + i, n + i]


@kernel
def kalman(
    system: Floats,
    noise: Floats,
    prior: Floats,
    belief: Floats,
    gaps: Floats,
    work: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """For each row of `x` = [u, y]: update, publish [states, deviations, innovations, NIS] in `y`, predict.

    system  [[A, B], [C, D]]
    noise   [[Q, relations of states to measurements], [0, R]]
    prior   P0 above x0; `belief` has the same shape
    gaps    per column of x, [last good value, samples since then, the most that are allowed]
    work    (n + m + 6) × (n + m), zero at first

    The measurements are whitened and taken one at a time, each in Joseph's form, which keeps P symmetric and
    positive. If `y` has one more column, it gets the log-determinant of the innovations' covariance.
    """
    n = belief.shape[1]
    m, p = system.shape[0] - n, system.shape[1] - n
    USED, WHITE, V, K, W, STEP = n + m, n + m + 1, n + m + 2, n + m + 3, n + m + 4, n + m + 5
    for row in range(x.shape[0]):
        driven, returned = True, False
        for j in range(p + m):
            if x[row, j] == x[row, j]:
                returned |= j < p and gaps[j, 2] < gaps[j, 1] < math.inf
                gaps[j, 0], gaps[j, 1] = x[row, j], 0.0
            else:
                gaps[j, 1] += 1
                driven &= j >= p or gaps[j, 1] <= gaps[j, 2]
        if returned:
            # The plant went on under inputs that we did not see.
            for i in range(n):
                for j in range(n):
                    belief[i, j] += prior[i, j]
        if not driven:
            for j in range(y.shape[1]):
                y[row, j] = math.nan
            continue

        changed, complete = False, True
        for i in range(m):
            innovation = x[row, p + i]
            for k in range(n):
                innovation -= system[n + i, k] * belief[n, k]
            for k in range(p):
                if system[n + i, n + k] != 0:
                    innovation -= system[n + i, n + k] * x[row, k]
            used = 1.0 if math.isfinite(innovation) else 0.0
            y[row, 2 * n + i] = innovation if used else math.nan
            changed |= used != work[USED, i]
            complete &= used != 0
            work[USED, i] = used
        if changed:
            _whiten(system, noise, n, work)

        nis, log_determinant, count = 0.0, 0.0, 0
        for k in range(n):
            work[STEP, k] = 0.0
        for i in range(m):
            if not work[USED, i]:
                continue
            h = n + i
            e = y[row, 2 * n + i]
            for j in range(i):
                if work[USED, j]:
                    e -= work[h, n + j] * work[WHITE, j]
            e = work[WHITE, i] = e / work[h, h]
            s = 1.0
            for a in range(n):
                total = 0.0
                for b in range(n):
                    total += belief[a, b] * work[h, b]
                work[V, a] = total
                s += work[h, a] * total
                e -= work[h, a] * work[STEP, a]
            for a in range(n):
                gain = work[K, a] = work[V, a] / s
                work[STEP, a] += gain * e
                # W = (I − K h) P hᵀ − K is zero but for rounding, which Joseph's form takes out again.
                total = -gain
                for b in range(n):
                    total += (belief[a, b] - gain * work[V, b]) * work[h, b]
                work[W, a] = total
                for b in range(a + 1):
                    work[a, b] = (belief[a, b] - gain * work[V, b]) - total * work[K, b]
            for a in range(n):
                for b in range(a + 1):
                    belief[a, b] = belief[b, a] = work[a, b]
            nis += e * e / s
            count += 1
            if y.shape[1] > 2 * n + m + 1:
                log_determinant += math.log(s * work[h, h] ** 2)

        sound = True
        for a in range(n):
            belief[n, a] += work[STEP, a]
            sound &= math.isfinite(belief[n, a]) and 0 <= belief[a, a] < math.inf
            known = complete
            for i in range(0 if complete else m):
                alive = gaps[p + i, 1] <= gaps[p + i, 2]
                if noise[a, n + i] == NEEDED and not alive:
                    known = False
                    break
                known |= alive and noise[a, n + i] != UNRELATED
            y[row, a] = belief[n, a] if known else math.nan
            y[row, n + a] = math.sqrt(belief[a, a]) if known else math.nan
        y[row, 2 * n + m] = nis if count and nis < math.inf else math.nan
        if y.shape[1] > 2 * n + m + 1:
            y[row, 2 * n + m + 1] = log_determinant
        if not sound:
            for j in range(y.shape[1]):
                y[row, j] = math.nan
            for a in range(n + 1):
                for b in range(n):
                    belief[a, b] = prior[a, b]
            for j in range(p, p + m):
                gaps[j, 1] = math.inf
            continue

        for a in range(n):
            total = 0.0
            for k in range(n):
                total += system[a, k] * belief[n, k]
            for k in range(p):
                total += system[a, n + k] * gaps[k, 0]
            work[STEP, a] = total
            for b in range(n):
                total = 0.0
                for k in range(n):
                    total += system[a, k] * belief[b, k]
                work[a, b] = total
        for a in range(n):
            belief[n, a] = work[STEP, a]
            for b in range(a + 1):
                total = noise[a, b]
                for k in range(n):
                    total += work[a, k] * system[b, k]
                belief[a, b] = belief[b, a] = total
