import asyncio
import os
import shutil
import signal
import socket
from asyncio.subprocess import PIPE
from contextlib import asynccontextmanager

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from tests.connections.support import asynchronous, until
from tests.peers import free_port, require
from tests.peers.proxy import swallow
from tests.service.bench import bench
from tests.support import COMMAND


async def get(url, method="GET", **options):
    async with aiohttp.request(method, url, **options) as reply:
        return reply.status, await reply.text()


async def answers(url, status):
    async def condition():
        return (await get(url))[0] == status

    await until(condition)


@asynchronous
async def test_metrics_and_health_follow_the_plant_and_nothing_can_be_changed(tmp_path):
    async with bench(tmp_path, http={"port": 0}) as b, b.service() as service:
        url = service.supervisor.page
        assert url.startswith("http://127.0.0.1:")
        await b.holds("alarms.high.write", 1)
        await answers(f"{url}healthz", 200)
        families = text_string_to_metric_families((await get(f"{url}metrics"))[1])
        found = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
        assert found["offnominal_alarm_state", "high", "active"] == 1
        assert found["offnominal_alarm_state", "switched", "active"] == 0
        assert found["offnominal_connection_up", "plc"] == 1
        assert abs(found["offnominal_signal", "tank.level"] - 60) < 0.01
        assert found["offnominal_scan_ticks_total", "main"] > 0
        assert (await get(url, "POST"))[0] == 405
        assert (await get(f"{url}state.bin"))[0] == 404
        assert (await get(url, headers={"Host": "plant.example"}))[0] == 403
        # The socket stays open, and only the values stop.
        b.line.spoil = swallow
        await answers(f"{url}healthz", 503)
        assert "gets no good value" in (await get(f"{url}healthz"))[1]
        b.line.cut()


@asynchronous
async def test_a_port_that_is_taken_stops_no_monitoring_and_a_reload_moves_or_closes_it(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        async with bench(tmp_path, http={"port": taken.getsockname()[1]}) as b, b.service() as service:
            await b.holds("alarms.high.write", 1)
            assert "address already in use" in (await b.journalled("service", "failing")).detail
            b.plant["http"] = {"port": 0}
            await b.reload(service)
            assert (await get((await b.journalled("service", "listening")).detail))[0] == 200
            del b.plant["http"]
            await b.reload(service)
            await until(lambda: service.supervisor.page is None)


@asynccontextmanager
async def chromium(folder):
    """Gives a function that sends a WebDriver command."""
    require(shutil.which("chromium") and shutil.which("chromedriver"), "chromium with chromium-driver")
    port = free_port()
    driver = await asyncio.create_subprocess_exec("chromedriver", f"--port={port}", "--silent")
    address = f"http://127.0.0.1:{port}/session"

    async def send(path, method="POST", **body):
        async with aiohttp.request(method, address + path, json=body) as reply:
            answer = (await reply.json())["value"]
            assert reply.ok, answer
            return answer

    def listening():
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", port))

    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-dev-shm-usage",
        f"--user-data-dir={folder}",
    ]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    wanted = {"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "ALL"}}
    try:
        await until(listening)
        address += "/" + (await send("", capabilities={"alwaysMatch": wanted}))["sessionId"]
        try:
            yield send
        finally:
            await send("", "DELETE")
    finally:
        driver.terminate()
        await driver.wait()


@asynchronous
async def test_the_page_updates_itself_loads_nothing_else_and_shows_when_it_is_old(tmp_path):
    async with chromium(tmp_path / "profile") as browser, bench(tmp_path, http={"port": 0}) as b:

        def value(expression):
            return browser("/execute/sync", script=f"return {expression}", args=[])

        async with b.service() as service:
            await b.holds("alarms.high.write", 1)
            await browser("/url", url=(url := service.supervisor.page))
            assert await value("document.title") == "(1) plant · offnominal"
            assert "The tank is <full>" in await value("document.querySelector('#alarms').innerText")
            assert (
                await value("getComputedStyle(document.querySelector('.state.active')).color")
                == "rgb(255, 255, 255)"
            )
            b.values["switch"] = 1
            await until(lambda: value("document.querySelectorAll('#alarms .active').length == 2"))
            await until(
                lambda: value("[...document.querySelectorAll('.line')].some(p => p.getTotalLength() > 0)")
            )
            await b.command("shelve", "plant.yaml", "high", "--for", "1h")
            await until(lambda: value("document.querySelector('.tile.shelved b')?.innerText == '1'"))
            assert set(await value("performance.getEntriesByType('resource').map(r => r.name)")) == {url}
            assert await browser("/se/log", type="browser") == []
            assert await value("document.getElementById('lost').hidden")
        await until(lambda: value("document.getElementById('lost').offsetHeight > 0"))
        assert await value("document.title") == "⚠ No answer: plant · offnominal"


@asynchronous
async def test_a_kept_demo_serves_its_page_and_ctrl_c_leaves_nothing_behind(tmp_path):
    demo = await asyncio.create_subprocess_exec(
        *COMMAND,
        "demo",
        "--keep",
        stdout=PIPE,
        stderr=PIPE,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        process_group=0,
    )
    try:
        while b"Status page: " not in (line := await demo.stdout.readline()):
            assert line, await demo.stderr.read()
        assert "heavy_feed" in (await get(line.split()[-1].decode()))[1]
        assert list(tmp_path.glob("*/decanter.state"))
    finally:
        os.killpg(demo.pid, signal.SIGINT)
        _, errors = await demo.communicate()
    assert (demo.returncode, errors) == (0, b"")
    assert not list(tmp_path.iterdir())
