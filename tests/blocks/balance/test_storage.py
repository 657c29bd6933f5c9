import numpy as np
import pytest

from tests.blocks.balance.tank_network import CAPACITY, document, minutes, sampled
from tests.rig import configure, fitted, replayed

pytestmark = pytest.mark.xdist_group("balance")
DAY = 1440


@pytest.fixture(scope="module")
def networks(tmp_path_factory):
    """The configuration and its fit, by the minutes between samples."""
    found = {}
    for every in (1, 15):
        config = configure(tmp_path_factory.mktemp("tank"), str(document(every)))
        found[every] = config, fitted(config, sampled(minutes(0, 14 * DAY), every))
    return found


def warnings(fit):
    return " ".join(finding.text for finding in fit.findings["net"] if getattr(finding, "warning", False))


@pytest.mark.parametrize("every", [1, 15])
def test_a_tanks_size_is_found_through_the_noise_of_its_level(networks, every):
    _, fit = networks[every]
    assert fit.models["net"]["coefficients"]["capacity"] == pytest.approx(CAPACITY, rel=0.03)
    assert "mostly noise" not in warnings(fit)


def test_a_level_that_never_moves_does_not_give_a_size_silently(tmp_path):
    config = configure(tmp_path, str(document(1)))
    assert "capacity comes out too small" in warnings(fitted(config, minutes(0, 3 * DAY, swing=0.005)))


def test_a_leak_well_under_the_noise_of_a_sample_is_found_in_its_tank(networks):
    config, fit = networks[1]
    signals, events = replayed(config, minutes(1, DAY, leak=1.0 * (np.arange(DAY) >= 600)), fit.models)
    assert np.nanstd(signals["net.tank"]) > 3
    assert not (signals["net.fault"][:600] == 1).any() and signals["net.fault"][900:].all()
    assert "tank high" in events[-1].detail and "leak in tank" in events[-1].detail


def test_sampling_faster_costs_no_sensitivity(networks):
    delays = {every: [] for every in networks}
    for seed in range(1, 8):
        signals = minutes(seed, 2 * DAY)
        signals["bypass"] += 3 * np.maximum(np.arange(2 * DAY) / DAY - 1, 0)
        for every, (config, fit) in networks.items():
            fault = replayed(config, sampled(signals, every), fit.models)[0]["net.fault"] == 1
            delays[every].append((fault.argmax() + 1) * every - DAY)
    assert 0 < np.median(delays[1]) < 1.1 * np.median(delays[15])
