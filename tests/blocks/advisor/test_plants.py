"""Closed loops: the mixers of Deng (2002). The thesis's figures are held with its exact equipment."""

import asyncio

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.mixer import (
    LAWS,
    THESIS,
    ThesisMixer,
    ThesisTanks,
    closed_loop,
    errors,
    operating_point,
    variant,
)
from offnominal.service.scan.poller import alongside
from offnominal.simulation.plants import example
from offnominal.simulation.plants.mixer import Mixer
from tests.blocks.designs import designed
from tests.live import agent_for, eventually, hosted

pytestmark = pytest.mark.xdist_group("advisor")

ALLOWED = [0.3, 1.5, 1.3]


def test_design_gives_the_figures_of_the_thesis(tmp_path):
    config = variant(tmp_path)
    found = operating_point(config)
    assert {name: found[name] for name in THESIS} == pytest.approx(THESIS, rel=0.003)
    tables, text = designed(config, "tank")
    pump = [float(row[-1]) for row in tables["The linearisation, per h: B above D"][:3]]
    assert_allclose(pump, [-0.0286, -0.0088, -0.0160], atol=5e-5)
    assert "parameters known: rank 3 of 3" in text and "Controllability: rank 3 of 3" in text


@pytest.mark.parametrize("law", LAWS[1:])
def test_one_tank_is_held_on_density_and_weight_alone(tmp_path, law):
    config = variant(tmp_path, law=law)
    for seed in range(2):
        run, events = closed_loop(config, ThesisMixer(seed), 4, withheld=["flow"])
        assert (errors(run)[:, 200:].max(axis=1) < ALLOWED).all()
        for move, high in (("slurry", 80), ("cake", 20), ("water_feed", 18), ("pump", 1200)):
            assert ((run[f"advice.{move}"] >= 0) & (run[f"advice.{move}"] <= high)).all()
        assert not [event for event in events if event.state != "normal" or event.detail]


def test_cake_and_water_never_run_together(tmp_path):
    run, _ = closed_loop(variant(tmp_path), ThesisMixer(), 3)
    cake, water = run["advice.cake"], run["advice.water_feed"]
    assert cake.max() > 5 and water.max() > 1 and np.minimum(cake, water).max() < 0.01


def test_nothing_winds_up_while_hints_are_ignored(tmp_path):
    run, _ = closed_loop(variant(tmp_path), ThesisMixer(), 13, ignored_until=10)
    assert np.ptp(run["slurry"][:1000]) == 0
    assert_allclose(run["tank.ratio"][300:], run["true_ratio"][300:], rtol=0.02)
    assert abs(run["slurry_hint"][800:1000].mean() - run["slurry_hint"][300:500].mean()) < 2
    assert (errors(run)[:, 1000:].max(axis=1) <= np.maximum(errors(run)[:, 1000], ALLOWED)).all()
    assert (errors(run)[:, 1050:].max(axis=1) < ALLOWED).all()


def test_the_pump_constant_is_tracked_until_the_pump_cannot_keep_up(tmp_path):
    run, events = closed_loop(variant(tmp_path), ThesisMixer(0, "worn_pump", 2 * 3600), 5)
    assert_allclose(run["tank.pump_constant"][400:], run["true_pump_constant"][400:], rtol=0.01)
    raised = {event.name: event for event in events if event.state == "active"}
    assert set(raised) == {"pump_worn", "out_of_reach"} and raised["pump_worn"].time > 2 * 3600
    assert "pump is at its high bound of 1200" in raised["out_of_reach"].detail


@pytest.mark.parametrize("fault", [None, "heavy_cake", "light_cake"])
def test_three_tanks_reach_their_targets_with_the_cake_off_by_30_percent(tmp_path, fault):
    run, _ = closed_loop(variant(tmp_path, "mixer-three-tank"), ThesisTanks(0, fault), 6)
    for tank, density, mass in (("cake", 0.75, 27.76), ("slurry", 0.6406, 23.02), ("mix", 0.7, 25.08)):
        assert_allclose(run[f"true_{tank}_density"][300:], density, atol=0.003)
        assert_allclose(run[f"true_{tank}_mass"][300:], mass, rtol=0.02)
    assert_allclose(run["true_ratio"][300:], 0.309, rtol=0.005)


def test_with_real_feeders_and_instruments_what_is_measured_is_still_held(tmp_path):
    run, events = closed_loop(variant(tmp_path), Mixer(0), 4)
    density, mass, _ = errors(run)[:, 200:].max(axis=1)
    assert density < 0.5 and mass < 2.5
    assert not [event for event in events if event.state == "active"]


def test_the_loop_closes_live_through_opc_ua(tmp_path):
    async def session():
        path, plant = tmp_path / "mixer.yaml", ThesisMixer()
        async with hosted(path, plant, example("mixer").read_text(encoding="utf-8")) as host:
            agent, rows = agent_for(path, speed=1500), []
            flags = [output for output in host.written if output.section == "hints" and output.is_flag]

            def held():
                run = dict(zip(plant.columns, np.array(rows[-20:]).T, strict=True))
                return (errors(run).max(axis=1) < ALLOWED).all() and all(host.valid(f) for f in flags)

            async with agent.running(), alongside([host.run(1500, each_tick=lambda: rows.append(host.row))]):
                await eventually(lambda: len(rows) > 20 and held(), seconds=200)
        return dict(zip(plant.columns, np.array(rows).T, strict=True))

    run = asyncio.run(session())
    assert errors(run)[0, 0] > 4
    # Left alone the tank would flush itself too, but its setpoints would never move.
    assert np.ptp(run["slurry"][-20:]) > 2 and run["water_feed"].max() > 5
