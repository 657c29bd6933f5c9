"""The fault campaign at full length, with the default time-outs. It takes about three minutes."""

import asyncio
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.peers.campaign import FAULTS, campaign

KINDS = ["opcua"] * 2 + ["tcp"] * 3 + ["rtu"] * 3
LONGEST_RECOVERY = 10.0


def main(seed: int = 1) -> None:
    with tempfile.TemporaryDirectory() as folder:
        verdict = asyncio.run(campaign(Path(folder), KINDS, FAULTS * 4, seed=seed))
    kinds = ", ".join(f"{count} {fault}" for fault, count in sorted(verdict.faults.items()))
    print(f"{verdict.faults.total()} faults: {kinds}")
    for words, count in [*sorted(verdict.seen.items()), *sorted(verdict.offences.items())]:
        print(f"  {words:<32}{count:>9,}")
    for kind, recoveries in sorted(verdict.recoveries.items()):
        (longest, fault), median = max(recoveries), np.median([seconds for seconds, _ in recoveries])
        print(f"  good again over {kind}: median {median:.1f} s, longest {longest:.1f} s ({fault})")
    for words, count in verdict.before.items():
        print(f"  {words}: {count} before, {verdict.after[words]} after")
    slow = any(max(recoveries)[0] > LONGEST_RECOVERY for recoveries in verdict.recoveries.values())
    grown = any(verdict.after[key] > count for key, count in verdict.before.items())
    sys.exit(int(slow or grown or verdict.offences.total() > 0))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
