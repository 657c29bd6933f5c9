"""Outages between an agent and a subscriber, with Mosquitto. Arguments: their number (100), and a format."""

import asyncio
import sys
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.service.outages import KINDS, campaign

SETTINGS = {"sparkplug": {"primary_host": "scada"}, "json": {}}


def main():
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    failed = False
    for form in sys.argv[2:] or SETTINGS:
        with TemporaryDirectory() as folder:
            kinds = list(islice(cycle(KINDS), count))
            outcome = asyncio.run(campaign(Path(folder), kinds, form, **SETTINGS[form]))
        print(f"{form} {SETTINGS[form] or ''}: {', '.join(f'{n} × {k}' for k, n in outcome.outages.items())}")
        print(f"  {outcome.journalled:,} events, of which {len(outcome.lost)} were lost (target 0)")
        print(f"  {outcome.historical:,} came as historical, and there were {outcome.repeated:,} repeats")
        if form == "sparkplug":
            print(f"  {outcome.births} births; broken rules: {outcome.faults or 'none'}", flush=True)
        failed |= bool(outcome.lost or outcome.faults)
    sys.exit(failed)


if __name__ == "__main__":
    main()
