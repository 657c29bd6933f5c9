"""Moves values between the engine's tables: one for each scan, with a column for each signal."""

import math

from offnominal_kernels import Floats, Ints, kernel

CARRIED, STALE = -1, -2
# `age`: the other scan's samples seen so far, own samples since the last of those, and the most allowed.
SEEN, SINCE, ALLOWED = range(3)


@kernel
def gate(x: Floats, table: Floats, column: int) -> None:
    """Make each row of `x` unknown unless that row's `column` is true."""
    for row in range(x.shape[0]):
        if not abs(table[row, column]) > 0:
            for j in range(x.shape[1]):
                x[row, j] = math.nan


@kernel
def scatter(y: Floats, table: Floats, first: int) -> None:
    """Copy `y` into the columns from `first` on. Infinity becomes unknown."""
    for row in range(y.shape[0]):
        for j in range(y.shape[1]):
            table[row, first + j] = y[row, j] if math.isfinite(y[row, j]) else math.nan


@kernel
def align(times: Floats, others: Floats, made: Ints, slack: float, age: Ints, rows: Ints) -> None:
    """For each of `times`, the latest row of another scan: an index into `others`, CARRIED or STALE.

    That scan had `made` samples ahead of `others`.
    """
    latest, before = CARRIED, made[0]
    for row in range(times.shape[0]):
        while latest + 1 < others.shape[0] and others[latest + 1] <= times[row] + slack:
            latest += 1
        seen = before + latest + 1
        age[SINCE] = age[SINCE] + 1 if seen == age[SEEN] else 0
        age[SEEN] = seen
        rows[row] = latest if age[SINCE] <= age[ALLOWED] else STALE


@kernel
def join(source: Floats, carried: Floats, rows: Ints, columns: Ints, table: Floats) -> None:
    """Copy `columns` from the `rows` of `source` that `align` found."""
    for row in range(table.shape[0]):
        at = rows[row]
        for j in columns:
            if at == CARRIED:
                table[row, j] = carried[j]
            elif at == STALE:
                table[row, j] = math.nan
            else:
                table[row, j] = source[at, j]


@kernel
def keep_last(table: Floats, columns: Ints, latest: Floats, made: Ints) -> None:
    made[0] += table.shape[0]
    for j in columns:
        latest[j] = table[table.shape[0] - 1, j]


@kernel
def changes(table: Floats, column: int, last: Floats, rows: Ints) -> int:
    """List the rows in which a column takes a new known value, and return how many there are."""
    count = 0
    for row in range(table.shape[0]):
        value = table[row, column]
        if not math.isnan(value) and value != last[0]:
            last[0] = value
            rows[count] = row
            count += 1
    return count
