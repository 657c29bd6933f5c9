"""Alarms over years of real plant data: `expected` beside `learned`, as `init` writes each.

The gas turbine is from Kaya, Tüfekci and Uzun (UCI), the wind turbines from EDP, and the transformer from
Zhou et al. (2021). The maker of the flotation data is not stated.
"""

import tempfile
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from benchmarks import public_data
from benchmarks._long_runs import DAY, Study, flotation, gas_turbine, transformer, wind_turbine

PATIENCE = 7 * DAY
"""How long an alarm stands before the engineer of the five-year run accepts the plant as it is."""


def first_standing(study, after):
    """The row at which the alarm has first been active for `PATIENCE` on end, if there is one."""
    rows = round(PATIENCE / study.plant.period)
    active = np.cumsum(np.append(0, study.alarm[after:] == 1))
    standing = np.flatnonzero(active[rows:] - active[:-rows] == rows)
    return after + int(standing[0]) + rows if len(standing) else None


def five_years(study):
    score = study.untouched()
    print(f"Gas turbine, all five years: {score}")
    flags, row = [], 0
    while (row := first_standing(study, row)) and row < len(study.later):
        flags.append(f"--accept=unit@{study.later['time'][row]}")
        score = study.untouched(*flags)
    print(f"  accepting each alarm that has stood a week ({len(flags)} times): {score}")


def main(data, scratch):
    folders = (scratch / str(number) for number in count())
    gas, winds = gas_turbine(data), [wind_turbine(data, name) for name in ("T01", "T06")]
    for kind, watch in (("expected", True), ("learned", False)):
        print(f"\n{kind}")
        scores = {}
        for plant in (gas, *winds, flotation(data), transformer(data)):
            study = Study(plant, next(folders), watch)
            scores[plant.name] = study.score()
            print(f"{plant.name:17} {scores[plant.name]}", flush=True)
            if plant is gas and watch:
                print(f"  slow ramps held: {study.slow_ramps_held()}")
            if plant.name == "Transformer":
                study.untouched()
                for command, said in (("fit", study.said), ("replay", study.said_in_replay)):
                    warnings = [line for line in said.splitlines() if line.startswith("Warning")]
                    print(f"  {command}: {' '.join(warnings) or 'no warning'}")
        print(f"Wind, pooled      {scores[winds[0].name] + scores[winds[1].name]}")
        if watch:
            causes = Study(replace(gas, given=["AT", "AP", "AH", "TEY"]), next(folders))
            print(f"Gas turbine, given load and weather alone: {causes.score()}")
            print(f"  slow ramps held: {causes.slow_ramps_held()}")
            five_years(Study(gas_turbine(data, rows=None), next(folders)))


if __name__ == "__main__" and (folder := public_data("long")):
    with tempfile.TemporaryDirectory() as temporary:
        main(folder, Path(temporary))
