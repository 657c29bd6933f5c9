import asyncio
import json

import pytest

from offnominal.errors import UserError
from offnominal.service.show.client import address_in, ask
from tests.connections.support import asynchronous
from tests.service.bench import bench


@asynchronous
async def test_an_operator_sees_shelves_and_unshelves_an_alarm_through_a_very_long_path(tmp_path):
    async with bench(tmp_path / ("deep" * 40)) as b:
        async with b.service():
            await b.holds("alarms.high.write", 1)
            shown = (await b.command("status", "plant.yaml")).stdout
            assert any(
                line.split()[:2] == ["high", "active"] and "is <full>" in line for line in shown.splitlines()
            )
            done = await b.command("shelve", "plant.yaml", "high", "--for", "8h", "--reason", "new probe")
            assert "high is shelved until" in done.stdout
            await b.holds("alarms.high.write", 0)
        stopped = await b.command("status", "--state-dir", b.state)
        assert (stopped.returncode, stopped.stderr[:19]) == (1, "No agent is running")
        async with b.service():
            await b.holds("alarms.high.write_valid", 1)
            alarm = json.loads((await b.command("status", "--json")).stdout)["alarms"]["high"]
            assert (alarm["state"], alarm["shelved_because"]) == ("shelved", "new probe")
            assert b.held("alarms.high.write") == 0
            assert (await b.command("unshelve", "high", "--state-dir", b.state)).returncode == 0
            await b.holds("alarms.high.write", 1)
        listed = (await b.command("events", "plant.yaml", "--kind", "shelf", "--since", "1h")).stdout
        assert [line.split()[4] for line in listed.splitlines()] == ["shelved", "unshelved"]
        assert "new probe: for 8 h by " in listed
        assert 'Did you mean "alarm"' in (await b.command("events", "--kind", "alarms")).stderr
        assert "neither a duration" in (await b.command("events", "--since", "yesterday")).stderr


@asynchronous
async def test_a_shelf_ends_by_itself_and_wrong_requests_change_nothing(tmp_path):
    async with bench(tmp_path) as b, b.service():
        for command, alarm, seconds, words in [
            ("shelve", "hihg", 60, 'Did you mean "high"'),
            ("shelve", "high", 0, "more than 0"),
            ("shelve", "high", 40 * 86400, "at most 30 d"),
            ("shelve", "high", float("nan"), "at most 30 d"),
            ("shelve", "high", "soon", "does not understand"),
            ("unshelve", "high", 0, "not shelved"),
            ("write", "high", 0, "does not understand"),
        ]:
            with pytest.raises(UserError, match=words):
                await asyncio.to_thread(ask, b.state, command, alarm=alarm, seconds=seconds, reason="")
        with address_in(b.state) as address:
            reader, writer = await asyncio.open_unix_connection(address)
        writer.write(b"\xff not JSON\n")
        assert b"does not understand" in await reader.readline()
        writer.close()
        assert not b.events("shelf")
        await asyncio.to_thread(ask, b.state, "shelve", alarm="high", seconds=0.2, reason="")
        assert (await b.journalled("shelf", "unshelved")).detail == "its time is up"
        await b.holds("alarms.high.write", 1)
