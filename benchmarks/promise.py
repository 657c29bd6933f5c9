"""The guard against a model of the DCS, through 100,000 random schedules. It takes about ten minutes."""

import sys
import tempfile
import time
from pathlib import Path

from tests.service.write.schedules import BeatsRegardless, ForgetsOldFlags, run_schedules

FOR_EACH_MEND = 1000


def main(count: int = 100_000) -> None:
    began = time.process_time()
    with tempfile.TemporaryDirectory() as name:
        seen, broken = run_schedules(Path(name), range(count))
        print(
            f"{count:,} schedules in {time.process_time() - began:.0f} CPU s: {len(broken)} broke the promise"
        )
        for words, times in sorted(seen.items()):
            print(f"  {words.replace('_', ' '):<28}{times:>12,}")
        for seed, offence in list(broken.items())[:10]:
            print(f"  seed {seed}: {offence}")
        for guard_type in (ForgetsOldFlags, BeatsRegardless):
            _, found = run_schedules(Path(name), range(FOR_EACH_MEND), guard_type)
            print(f"{guard_type.__doc__}\n  {len(found)} of {FOR_EACH_MEND:,} schedules broke the promise")
    sys.exit(int(bool(broken)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
