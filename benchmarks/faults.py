"""The fault campaign at full length, with the default time-outs. It takes about a quarter of an hour."""

import asyncio
import random
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.peers.campaign import campaign
from tests.peers.campaign.judge import Verdict
from tests.peers.campaign.launcher import Launcher
from tests.peers.campaign.victims import LINK_FAULTS

PLANTS = [["opcua", "tcp"], ["rtu", "opcua"], *[["tcp", "rtu"], ["rtu", "tcp"]] * 3]
"""Each is an agent with two servers. They mostly wait, so all run at once."""
POLL = 0.5
LONGEST_RECOVERY = 10.0


def events_for(rounds: int, seed: int) -> list[str | None]:
    """A third of the rounds come before any kill, so that a leak has time to show."""
    rng = random.Random(seed)
    early = rng.choices([None, "reload"], k=rounds // 3)
    return [*early, "kill", *rng.choices([None, "reload", "kill"], k=rounds - len(early) - 1)]


async def run_all(folder: Path, launcher: Launcher, repeats: int, seed: int) -> Verdict:
    verdict, faults = Verdict(), LINK_FAULTS * repeats
    async with asyncio.TaskGroup() as tasks:
        for number, kinds in enumerate(PLANTS):
            own, own_seed = folder / str(number), 100 * seed + number
            own.mkdir()
            tasks.create_task(
                campaign(
                    own,
                    launcher,
                    kinds,
                    faults,
                    events_for(len(faults), own_seed),
                    verdict,
                    poll=POLL,
                    seed=own_seed,
                )
            )
            await asyncio.sleep(3)
    return verdict


def main(seed: int = 1, repeats: int = 6) -> None:
    with tempfile.TemporaryDirectory() as folder, Launcher(Path(folder)) as launcher:
        verdict = asyncio.run(run_all(Path(folder), launcher, repeats, seed))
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
    sys.exit(int(slow or not verdict.after <= verdict.before or verdict.offences.total() > 0))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
