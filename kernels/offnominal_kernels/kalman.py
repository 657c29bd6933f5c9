"""The Kalman filter of x⁺ = A x + B u + w, y = C x + D u + v: n states, p inputs and m measurements.

Each array argument costs a tenth of a step, so the whole filter is one table, which `parts` divides:

    system  [[A, B], [C, D]]
    noise   [[Q, relations of states to measurements], [0, R]]
    prior   P0 above x0
    belief  P above x
    gaps    per input and measurement, [last good value, samples since then, the most that are allowed]
    white   per measurement, [L⁻¹C, L], where R = L Lᵀ over the measurements in use
    gains   per measurement, [K, s] for its whitened innovation
    known   the P that the gains belong to, then two more n × n for scratch
    rows    single vectors; BLIND is [innovations still to be withheld, how many after a restart]
"""

import math

from numba.extending import register_jitable

from offnominal_kernels import Floats, kernel

# How a state depends on a measurement: not at all, among others, or so that it is lost without it.
UNRELATED, INFORMS, NEEDED = range(3)
USED, SIGMA, V, ERRORS, STEP, SETTLED, BLIND, ROWS = range(8)
ROUNDING = 2e-15


def table_shape(n: int, p: int, m: int) -> tuple[int, int]:
    return 7 * n + 5 * m + p + 3 + ROWS, max(n + max(m, p), 3)


@register_jitable(inline="always")  # type: ignore[untyped-decorator]
def parts(table: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats, Floats, Floats]:
    """The first row holds n, p and m."""
    n, p, m = int(table[0, 0]), int(table[0, 1]), int(table[0, 2])
    a = 1 + n + m
    b = a + n + m
    c = b + n + 1
    d = c + n + 1
    e = d + p + m
    f = e + m
    g = f + m
    h = g + 3 * n
    return (
        table[1:a],
        table[a:b],
        table[b:c],
        table[c:d],
        table[d:e],
        table[e:f],
        table[f:g],
        table[g:h],
        table[h:],
    )


@kernel
def _whiten(n: int, system: Floats, noise: Floats, white: Floats, rows: Floats) -> None:
    """Cholesky's factorisation. A measurement that is not in use gets zeros, and so drops out of all sums."""
    for i in range(white.shape[0]):
        for j in range(i + 1):
            total = noise[n + i, n + j]
            for k in range(j):
                total -= white[i, n + k] * white[j, n + k]
            if rows[USED, i] and rows[USED, j]:
                white[i, n + j] = math.sqrt(total) if i == j else total / white[j, n + j]
            else:
                white[i, n + j] = 0.0
        for k in range(n):
            total = system[n + i, k]
            for j in range(i):
                total -= white[i, n + j] * white[j, k]
            white[i, k] = total / white[i, n + i] if rows[USED, i] else 0.0


@kernel
def _covariance(table: Floats) -> bool:
    """Update P and predict it, leaving the gains and deviations. Returns whether it has stopped changing.

    The whitened measurements are taken one at a time, each in Joseph's form, which keeps P positive.
    """
    system, noise, _, belief, _, white, gains, known, rows = parts(table)
    n = belief.shape[0] - 1
    P, T, v = known[n:], known[2 * n :], rows[V]
    for a in range(n):
        for b in range(n):
            P[a, b] = known[a, b] = belief[a, b]
    for i in range(white.shape[0]):
        if not rows[USED, i]:
            continue
        s = 1.0
        for a in range(n):
            total = 0.0
            for b in range(n):
                total += P[a, b] * white[i, b]
            v[a] = total
            s += white[i, a] * total
        gains[i, n] = s
        for a in range(n):
            gain = gains[i, a] = v[a] / s
            # This is (I − K h) P hᵀ − K: zero but for the rounding that Joseph's form takes out again.
            total = -gain
            for b in range(n):
                T[a, b] = P[a, b] - gain * v[b]
                total += T[a, b] * white[i, b]
            for b in range(a + 1):
                T[a, b] -= total * gains[i, b]
        for a in range(n):
            for b in range(a + 1):
                P[a, b] = P[b, a] = T[a, b]
    for a in range(n):
        rows[SIGMA, a] = math.sqrt(P[a, a])
        for b in range(n):
            total = 0.0
            for k in range(n):
                total += system[a, k] * P[b, k]
            T[a, b] = total
    settled = True
    for a in range(n):
        for b in range(a + 1):
            total = noise[a, b]
            for k in range(n):
                total += T[a, k] * system[b, k]
            belief[a, b] = belief[b, a] = total
            settled &= (total - known[a, b]) ** 2 <= ROUNDING**2 * known[a, a] * known[b, b] < math.inf
    for a in range(n if settled else 0):
        for b in range(n):
            belief[a, b] = known[a, b]
    return settled


@kernel
def kalman(table: Floats, x: Floats, y: Floats) -> None:
    """For each row of `x` = [u, y]: update, publish [states, deviations, innovations, NIS] in `y`, predict.

    Once P changes by no more than rounding, its gains are kept until a measurement goes or comes.
    If `y` has one more column, it gets the log-determinant of the innovations' covariance.
    """
    system, noise, prior, belief, gaps, white, gains, known, rows = parts(table)
    n, m = belief.shape[0] - 1, white.shape[0]
    p, last = gaps.shape[0] - m, 2 * n + m
    settled = rows[SETTLED, 0] != 0
    for a in range(n):
        for b in range(a + 1):
            # Saved state may have been restored since the last call.
            settled &= belief[a, b] == known[a, b]

    for row in range(x.shape[0]):
        driven, returned = True, False
        for j in range(p + m):
            if x[row, j] == x[row, j]:
                returned |= j < p and gaps[j, 2] < gaps[j, 1] < math.inf
                gaps[j, 0], gaps[j, 1] = x[row, j], 0.0
            else:
                gaps[j, 1] += 1
                driven &= j >= p or gaps[j, 1] <= gaps[j, 2]
        for a in range(n if returned else 0):
            # The plant went on under inputs that we did not see.
            settled, rows[BLIND, 0] = False, rows[BLIND, 1]
            for b in range(n):
                belief[a, b] += prior[a, b]
        if not driven:
            for j in range(y.shape[1]):
                y[row, j] = math.nan
            continue

        changed, count = False, 0
        for i in range(m):
            innovation = x[row, p + i]
            for k in range(n):
                innovation -= system[n + i, k] * belief[n, k]
            for k in range(p):
                if system[n + i, n + k] != 0:
                    innovation -= system[n + i, n + k] * x[row, k]
            used = math.isfinite(innovation)
            y[row, 2 * n + i] = innovation if used else math.nan
            changed |= used != (rows[USED, i] != 0)
            count += used
            rows[USED, i] = used
        if changed:
            _whiten(n, system, noise, white, rows)
        if changed or not settled:
            settled = _covariance(table)

        nis, log_determinant = 0.0, 0.0
        for a in range(n):
            rows[STEP, a] = 0.0
        for i in range(m):
            rows[ERRORS, i] = 0.0
            if rows[USED, i]:
                e = y[row, 2 * n + i]
                for j in range(i):
                    e -= white[i, n + j] * rows[ERRORS, j]
                e = rows[ERRORS, i] = e / white[i, n + i]
                for a in range(n):
                    e -= white[i, a] * rows[STEP, a]
                for a in range(n):
                    rows[STEP, a] += gains[i, a] * e
                nis += e * e / gains[i, n]
                if y.shape[1] > last + 1:
                    log_determinant += math.log(gains[i, n] * white[i, n + i] ** 2)
        y[row, last] = nis if count and nis < math.inf else math.nan
        if y.shape[1] > last + 1:
            y[row, last + 1] = log_determinant
        if count and rows[BLIND, 0] > 0:
            rows[BLIND, 0] -= 1
            for j in range(2 * n, y.shape[1]):
                y[row, j] = math.nan

        sound = True
        for a in range(n):
            rows[STEP, a] += belief[n, a]
            sound &= math.isfinite(rows[STEP, a]) and math.isfinite(rows[SIGMA, a])
            good = count == m
            for i in range(0 if good else m):
                alive = gaps[p + i, 1] <= gaps[p + i, 2]
                if noise[a, n + i] == NEEDED and not alive:
                    good = False
                    break
                good |= alive and noise[a, n + i] != UNRELATED
            y[row, a] = rows[STEP, a] if good else math.nan
            y[row, n + a] = rows[SIGMA, a] if good else math.nan
        for a in range(n):
            total = 0.0
            for k in range(n):
                total += system[a, k] * rows[STEP, k]
            for k in range(p):
                total += system[a, n + k] * gaps[k, 0]
            belief[n, a] = total

        if not sound:
            settled, rows[BLIND, 0] = False, rows[BLIND, 1]
            for j in range(y.shape[1]):
                y[row, j] = math.nan
            for a in range(n + 1):
                for b in range(n):
                    belief[a, b] = prior[a, b]
            for j in range(p, p + m):
                gaps[j, 1] = math.inf
    rows[SETTLED, 0] = settled
