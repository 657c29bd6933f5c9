"""Kills `run` with SIGKILL at 100 random moments, and checks every restart. It takes about five minutes."""

import asyncio
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.service.kills import campaign


def main(kills=100):
    with TemporaryDirectory() as folder:
        verdict = asyncio.run(campaign(Path(folder), kills))
    print(
        f"{kills} kills, {verdict.before_ready} of them during start-up; {verdict.events:,} events journalled"
    )
    for offence, count in verdict.offences.items():
        print(f"  {offence}: {count}")
    print(f"  largest step of the hint at a restart: {verdict.largest_step:.2f} s of its max_rate")
    sys.exit(bool(+verdict.offences))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
