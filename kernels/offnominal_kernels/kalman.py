"""The Kalman filter of x⁺ = A x + B u + w, y = C x + D u + v. `kalman_table` names its parts."""

import math

from offnominal_kernels import Floats, kernel, step
from offnominal_kernels.gaps import alive, note, supported
from offnominal_kernels.kalman_gains import renew_gains
from offnominal_kernels.kalman_table import BLIND, BLIND_AT_START, JOINT, SETTLED, Filter, Gains, unpack
from offnominal_kernels.linear import add_scaled, copy, copy_square, dot, fill


@step
def _untouched(f: Filter, g: Gains) -> bool:
    """Whether P is still the one that the gains belong to. Saved state may have been restored over it."""
    same = True
    for a in range(len(f.x)):
        for b in range(a + 1):
            same &= f.P[a, b] == g.prior[a, b]
    return same


@step
def _doubt(f: Filter) -> None:
    """The gains are out of date, and the next innovations will only show that x is a guess."""
    f.scalars[SETTLED] = False
    f.scalars[BLIND] = f.scalars[BLIND_AT_START]


@step
def _take_signals(f: Filter, signals: Floats) -> bool:
    """Follow the gaps in [u, y]. Returns whether every input is known or bridged."""
    n, p = len(f.x), len(f.trailing)
    driven, returned = True, False
    for j in range(p):
        known = not math.isnan(signals[j])
        if known and not alive(f.gaps, j):
            returned |= f.gaps.age[j] < math.inf
        elif known and f.trailing[j]:
            # x was predicted under the input's last value, and it turns out to have been this one.
            for a in range(n):
                f.x[a] += f.B[a, j] * (signals[j] - f.gaps.last[j])
        note(f.gaps, j, signals[j], known)
        driven &= alive(f.gaps, j)
    for j in range(p, len(signals)):
        note(f.gaps, j, signals[j], not math.isnan(signals[j]))
    if returned:
        # The plant went on under inputs that we did not see.
        for a in range(n):
            add_scaled(f.P[a], 1.0, f.P0[a, :n])
        _doubt(f)
    return driven


@step
def _innovate(f: Filter, g: Gains, signals: Floats, innovations: Floats) -> tuple[int, bool]:
    """e = y − C x − D u. Returns how many are known, and whether those are others than last time."""
    p = len(f.trailing)
    count, changed = 0, False
    for i in range(len(innovations)):
        e = signals[p + i] - dot(f.C[i], f.x)
        for j in range(p):
            if f.D[i, j] != 0:
                e -= f.D[i, j] * signals[j]
        used = math.isfinite(e)
        innovations[i] = e if used else math.nan
        changed |= used != g.used[i]
        count += used
        g.used[i] = used
    return count, changed


@step
def _whiten(g: Gains, innovations: Floats) -> None:
    """Solve L white = e."""
    L = g.factors
    for i in range(len(innovations)):
        g.white[i] = (innovations[i] - dot(L[i], g.white[:i])) / L[i, i] if g.used[i] else 0.0


@step
def _update(f: Filter, g: Gains) -> float:
    """estimate ← x + K e. Returns the NIS, eᵀ S⁻¹ e."""
    n, m = len(f.x), len(g.used)
    if f.scalars[JOINT]:
        U = g.factors[m:]
        for a in range(n):
            f.estimate[a] = f.x[a] + dot(U[a], g.white)
        return dot(g.white, g.white)
    nis, correction = 0.0, f.estimate
    fill(correction, 0.0)
    for i in range(m):
        if g.used[i]:
            e = g.white[i] - dot(g.H[i], correction)
            add_scaled(correction, e, g.K[i, :n])
            nis += e * e / g.variances[i]
    add_scaled(f.estimate, 1.0, f.x)
    return nis


@step
def _log_determinant(f: Filter, g: Gains) -> float:
    """Of S, the covariance of the innovations."""
    total = 0.0
    for i in range(len(g.used)):
        if g.used[i]:
            variance = 1.0 if f.scalars[JOINT] else g.variances[i]
            total += math.log(variance * g.factors[i, i] ** 2)
    return total


@step
def _publish(f: Filter, complete: bool, out: Floats) -> bool:
    """Store the states that the measurements still support, and their deviations. False on an overflow."""
    n, p = len(f.x), len(f.trailing)
    sound = True
    for a in range(n):
        sound &= math.isfinite(f.estimate[a]) & math.isfinite(f.sigma[a])
        known = complete or supported(f.gaps, p, f.relations[a])
        out[a] = f.estimate[a] if known else math.nan
        out[n + a] = f.sigma[a] if known else math.nan
    return sound


@step
def _predict(f: Filter) -> None:
    """x ← A estimate + B u."""
    for a in range(len(f.x)):
        total = dot(f.A[a], f.estimate)
        for j in range(len(f.trailing)):
            total += f.B[a, j] * f.gaps.last[j]
        f.x[a] = total


@step
def _restart(f: Filter) -> None:
    copy_square(f.P, f.P0)
    copy(f.x, f.x0)
    for j in range(len(f.gaps.age)):
        # x0 owes nothing to a trailing input's last value, so the next one must not correct it.
        if j >= len(f.trailing) or f.trailing[j]:
            f.gaps.age[j] = math.inf
    _doubt(f)


@kernel
def kalman(table: Floats, x: Floats, y: Floats) -> None:
    """For each row of `x` = [u, y]: update, publish [states, deviations, innovations, NIS] in `y`, predict.

    Once P changes by no more than rounding, its gains are kept until a measurement goes or comes.
    If `y` has one more column, it gets the log-determinant of the innovations' covariance.
    """
    f, g, _ = unpack(table)
    n, m = len(f.x), len(g.used)
    if f.scalars[SETTLED]:
        f.scalars[SETTLED] = _untouched(f, g)
    for row in range(len(x)):
        signals, out = x[row], y[row]
        if not _take_signals(f, signals):
            fill(out, math.nan)
            continue
        innovations, scores = out[2 * n : 2 * n + m], out[2 * n + m :]
        count, changed = _innovate(f, g, signals, innovations)
        if changed or not f.scalars[SETTLED]:
            renew_gains(table, changed)
        _whiten(g, innovations)
        nis = _update(f, g)

        scores[0] = nis if count > 0 and nis < math.inf else math.nan
        if len(scores) > 1:
            scores[1] = _log_determinant(f, g)
        if count > 0 and f.scalars[BLIND] > 0:
            f.scalars[BLIND] -= 1
            fill(out[2 * n :], math.nan)
        if _publish(f, count == m, out):
            _predict(f)
        else:
            fill(out, math.nan)
            _restart(f)
