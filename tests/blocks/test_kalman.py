import numpy as np
import pytest
from filterpy.kalman import predict, update
from numpy.testing import assert_allclose
from scipy import signal
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_discrete_are

from offnominal.blocks.base import DesignOptions
from offnominal.blocks.kalman.block import Filter, KalmanBlock
from offnominal.blocks.linear import System, sampled_noise
from offnominal.errors import ConfigError, DataError
from offnominal.findings import Table
from tests.rig import configure, fitted, replayed

NAN = np.nan


def plant(folder, keys, tags=("y",), poll="1 s"):
    text = f"scans: {{main: {{poll: {poll}}}}}\ntags: {dict.fromkeys(tags, {})}\n"
    return configure(folder, f"{text}blocks: {{f: {{type: kalman, {keys}}}}}")


def covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + 0.1 * np.eye(size)


@pytest.mark.parametrize(
    ("n", "p", "m"), [(1, 0, 1), (6, 2, 3), (3, 1, 5), (9, 0, 2), (31, 2, 10), (4, 1, 19)]
)
def test_it_agrees_with_filterpy_on_correlated_and_partly_missing_measurements(n, p, m):
    rng = np.random.default_rng(n)
    A, B, C, D = (rng.normal(size=shape) for shape in ((n, n), (n, p), (m, n), (m, p)))
    A *= 0.98 / np.abs(np.linalg.eigvals(A)).max()
    Q, R, P, state = covariance(rng, n), covariance(rng, m), covariance(rng, n), rng.normal(size=n)
    x, y = rng.normal(size=(300, p + m)), np.empty((300, 2 * n + m + 1))
    x[1:100, p:][rng.random((99, m)) < 0.3] = NAN
    x[280:285, -1] = NAN  # By now the covariance has settled.
    KalmanBlock(Filter(System(A, B, C, D), Q, R, state, P, 1000)).step(np.zeros(300), x, y)
    for row, ours in zip(x, y, strict=True):
        u, good = row[:p], np.isfinite(row[p:])
        innovation, nis = row[p:] - C @ state - D @ u, NAN
        if good.any():
            noise = R[np.ix_(good, good)]
            nis = innovation[good] @ np.linalg.solve(C[good] @ P @ C[good].T + noise, innovation[good])
            state, P = update(state, P, (row[p:] - D @ u)[good], noise, C[good])
        assert_allclose(ours, [*state, *np.sqrt(np.diag(P)), *innovation, nis], rtol=1e-9, atol=1e-9)
        state, P = predict(state, P, A, Q)
        state = state + B @ u


def test_the_covariance_stays_symmetric_and_positive_when_badly_scaled():
    A, C = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1.0]]), np.array([[1.0, 0, 0]])
    Q, R = np.diag([0, 0, 1e-12]), np.array([[1e-6]])
    block = KalmanBlock(
        Filter(System(A, np.zeros((3, 0)), C, np.zeros((1, 0))), Q, R, np.zeros(3), 1e7 * np.eye(3), 10)
    )
    y = np.empty((200_000, 8))
    block.step(np.zeros(len(y)), np.random.default_rng(0).normal(0, 1e-3, (len(y), 1)), y)
    P = block.state["belief"][:3]
    assert np.isfinite(y).all() and (P == P.T).all()
    assert_allclose(P, solve_discrete_are(A.T, C.T, Q, R), rtol=1e-6)


def test_a_large_filter_keeps_its_digits_when_twin_sensors_meet_a_wide_prior():
    n, noise = 12, 1e-6
    system = System(np.eye(n), np.zeros((n, 0)), np.vstack([np.eye(n)] * 2), np.zeros((2 * n, 0)))
    design = Filter(system, np.zeros((n, n)), noise * np.eye(2 * n), np.zeros(n), 1e10 * np.eye(n), 10)
    x, y = np.random.default_rng(0).normal(5, 1e-3, (20, 2 * n)), np.empty((20, 4 * n + 1))
    KalmanBlock(design).step(np.zeros(20), x, y)
    readings = 2 * np.arange(1, 21)[:, None]
    assert_allclose(y[:, :n], (x[:, :n] + x[:, n:]).cumsum(axis=0) / readings, rtol=1e-10)
    assert_allclose(y[:, n : 2 * n], np.sqrt(noise / readings) * np.ones(n), rtol=1e-10)


def test_it_predicts_through_a_short_gap_and_is_unknown_after_that(tmp_path):
    config = plant(tmp_path, "measurements: [y], states: [x], Q: 1, R: 1, max_gap: 2 s")
    signals, _ = replayed(config, {"y": [NAN, 5, NAN, NAN, NAN, 5]})
    assert_allclose(signals["f.x"], [NAN, 5, 5, 5, NAN, 5], rtol=1e-5)
    assert signals["f.x_sigma"][3] > signals["f.x_sigma"][2]
    assert np.isnan(signals["f.y_innovation"][2:5]).all() and np.isnan(signals["f.nis"][2:5]).all()


@pytest.mark.parametrize(
    ("C", "known"),
    [
        ("[[1, 0], [0, 1]]", [True, False]),
        ("[[1, 1], [0, 1]]", [False, False]),
        ("[[1, 0], [1, 1]]", [True, False]),
    ],
)
def test_a_lost_measurement_takes_only_the_states_that_need_it(tmp_path, C, known):
    config = plant(tmp_path, f"measurements: [y, z], states: [a, b], C: {C}, Q: [1, 1], R: [1, 1]", "yz")
    signals, _ = replayed(config, {"y": np.ones(30), "z": [1] * 5 + [NAN] * 25})
    assert [np.isfinite(signals[name][-1]) for name in ("f.a", "f.b")] == known


def test_a_redundant_measurement_may_be_lost(tmp_path):
    config = plant(tmp_path, "measurements: [y, z], states: [a], C: [[1], [1]], Q: 1, R: [1, 1]", "yz")
    assert replayed(config, {"y": [3] * 30, "z": [NAN] * 30})[0]["f.a"][-1] == pytest.approx(3)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_start_without_a_prior_shows_no_false_innovation(tmp_path, scale):
    config = plant(tmp_path, f"measurements: [y], states: [x], Q: 0, R: {scale**2:e}")
    signals, _ = replayed(config, {"y": [NAN, 5000 * scale, 5001 * scale]})
    assert_allclose(signals["f.y_innovation"], [NAN, NAN, scale], rtol=1e-3)


def test_a_lost_input_makes_everything_unknown(tmp_path):
    config = plant(
        tmp_path, "inputs: [u], measurements: [y], states: [x], B: 1, Q: 1, R: 1, max_gap: 1 s", "uy"
    )
    signals, _ = replayed(config, {"u": [0, NAN, NAN, 0], "y": [1, 1, 1, 50]})
    assert_allclose(signals["f.x"], [1, 1, NAN, 50], rtol=1e-3)


@pytest.mark.parametrize("gap", [slice(0, 0), slice(20, 23)])
def test_a_trailing_input_acts_on_the_time_before_its_sample(tmp_path, gap):
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 60))
    u[gap] = u[gap.start - 1]
    x = signal.lfilter([2], [1, -0.8], np.r_[0, u[1:] - 1]) + signal.lfilter([0, 1], [1, -0.8], v)
    data = {"u": u.copy(), "v": v, "y": x}
    data["u"][gap] = NAN
    keys = "inputs: [u - 1, v], measurements: [y], states: [x], A: 0.8, B: [[2, 1]], Q: 1, R: 1, x0: 0"
    signals, _ = replayed(plant(tmp_path, f"{keys}, trailing: [u]", "uvy"), data)
    assert_allclose(signals["f.y_innovation"], 0, atol=1e-12)
    assert replayed(plant(tmp_path, keys, "uvy"), data)[0]["f.y_innovation"].std() > 1
    with pytest.raises(ConfigError, match='trailing: "w" is not an input'):
        plant(tmp_path, f"{keys}, trailing: [w]", "uvy")


def test_a_transfer_function_gives_the_published_decanter_model(tmp_path):
    keys = "numerator: [1909.859, -660], denominator: [1, 0.0628319], states: [lag, offset], Q: [0, 1], R: 1"
    system = plant(tmp_path, f"inputs: [u], measurements: [y], {keys}", "uy", "10 s").blocks["f"].system(10)
    assert_allclose(system.A, [[0.5335, 0], [0, 1]], atol=1e-4)
    assert_allclose([system.B[0, 0], system.D[0, 0]], [-780 * 7.4248, 1909.859], rtol=1e-4)
    assert system.C.tolist() == [[1, 1]]


def test_continuous_models_agree_with_scipy(tmp_path):
    keys = "numerator: [3, 1], denominator: [2, 3, 4], time_unit: min, states: [a, b], Q: [1, 1], R: 1"
    system = plant(tmp_path, f"inputs: [u], measurements: [y], {keys}", "uy", "30 s").blocks["f"].system(30)
    ours = signal.dstep((system.A, system.B, system.C, system.D, 1), n=20)[1][0][:, 0]
    assert_allclose(ours, signal.step(([3, 1], [2, 3, 4]), T=np.arange(20) / 2)[1], atol=1e-9)
    A, intensity = np.array([[-900.0, 1], [0, -0.1]]), np.diag([2.0, 3])
    integral = quad_vec(lambda t: expm(A * t) @ intensity @ expm(A * t).T, 0, 2, points=[0.01])[0]
    assert_allclose(sampled_noise(A, intensity, 2), integral, rtol=1e-6)


def test_fit_finds_the_noise(tmp_path):
    rng = np.random.default_rng(0)
    y = 3000 + rng.normal(0, 2, 8000).cumsum() + rng.normal(0, 10, 8000)
    y[rng.random(8000) < 0.05] = NAN
    config = plant(tmp_path, "measurements: [y], states: [x], Q: fit, R: fit")
    fit = fitted(config, {"y": y})
    assert fit.models["f"]["Q"][0][0] == pytest.approx(4, rel=0.15)
    assert fit.models["f"]["R"][0][0] == pytest.approx(100, rel=0.1)
    assert not any(getattr(finding, "warning", False) for finding in fit.findings["f"])
    with pytest.raises(DataError, match="y never changes"):
        fitted(config, {"y": np.ones(500)})


def test_design_gives_the_settled_gain_and_names_what_is_unobservable(tmp_path):
    def findings(keys):
        config = plant(tmp_path, f"measurements: [y], R: 1, {keys}")
        return config.blocks["f"].design(config.context("f", {}), DesignOptions())

    settled = next(f for f in findings("states: [x], Q: 1") if isinstance(f, Table) and "settled" in f.title)
    assert settled.rows[0][2] == pytest.approx((5**0.5 - 1) / 2)
    assert "don't determine a and b" in str(findings("states: [a, b], C: [[1, 1]], Q: [1, 1]"))
