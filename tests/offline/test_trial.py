import re

import pytest

from benchmarks import ROOT
from benchmarks._loops import FOUR_TANKS, OTHERS, column
from offnominal.commands.fit import fit
from offnominal.commands.trial import trial
from offnominal.errors import ConfigError, UserError
from offnominal.simulation.export import export
from offnominal.simulation.plants import example
from offnominal.simulation.plants.column import Column

pytestmark = pytest.mark.xdist_group("advisor")

REACTOR = """
scans: {main: {poll: 3 s}}
tags: {temperature: {}, jacket: {}}
blocks:
  reactor:
    type: ekf
    time_unit: min
    let: {reaction: activity * 7.2e10 * exp(-8750/T) * concentration}
    states:
      concentration:
        {initial: 0.8, sigma: 0.2, drift: 0.001, bounds: [0, 1], rate: 1 - concentration - reaction}
      T: {initial: temperature, sigma: 1, drift: 0.05, rate: 350 - T + 209*reaction + 2.09*(jacket - T)}
      activity: {initial: 1, sigma: 0.2, drift: 0.002, bounds: [0, null]}
    measurements: {temperature: {equals: T, sigma: 0.1}}
    trailing: [jacket]
    nominal: {jacket: 300, temperature: 325}
  advice:
    type: advisor
    model: reactor
    law: linearising
    response: 1 min
    targets: {concentration: {value: 0.5, tolerance: 0.005}}
    moves: {jacket: {bounds: [270, 330]}}
hints:
  jacket_hint: {value: advice.jacket, limits: [270, 330], max_rate: 100 / min, start_from: jacket}
"""


def tried(folder, text, block="advice", **options):
    path = folder / "plant.yaml"
    path.write_text(text)
    trial(path, block, folder / "trial.html", **options)
    return (folder / "trial.html").read_text()


def test_the_guide_leads_from_a_step_test_to_a_loop_that_passes(tmp_path, capsys):
    guide = next(ROOT.glob("docs/**/step-test-to-hint.md")).read_text(encoding="utf-8")
    model, advice = re.findall(r"```yaml\n(.*?)```", guide, re.S)
    (tmp_path / "plant.yaml").write_text(model)
    with pytest.raises(ConfigError, match="offnominal fit"):
        tried(tmp_path, model + advice)
    export(Column(0, "step_tests"), tmp_path / "steps.csv", 15 * 3600)
    fit(tmp_path / "plant.yaml", [tmp_path / "steps.csv"])
    assert "not determined" not in capsys.readouterr().out
    assert tried(tmp_path, model + advice).count("data:image") == 4


def test_a_reactor_whose_model_lacks_its_jackets_lag_is_flagged(tmp_path):
    with pytest.raises(UserError, match=r"6 s more lag: concentration (runs away|oscillates)") as caught:
        tried(tmp_path, REACTOR)
    assert caught.value.exit_code == 1 and "As modelled" not in str(caught.value)


def test_an_operator_slower_than_the_advisor_expects_is_flagged(tmp_path):
    with pytest.raises(UserError, match=r"^An operator every 30 min: \w+ (runs away|oscillates)"):
        tried(tmp_path, column().text(), every="30 min")


def test_a_limit_that_cannot_be_kept_is_flagged(tmp_path):
    text = FOUR_TANKS.replace("LAW", "steady_state").replace("v2: {bounds: [0, 6]}", "v2: {bounds: [5, 6]}")
    with pytest.raises(UserError, match=r"As modelled: h2 breaks its limit of 14.5"):
        tried(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "block", "message"),
    [
        (example("column").read_text(encoding="utf-8"), "column", "is not an advisor .* Use advice"),
        (
            FOUR_TANKS.replace("LAW", "predictive").replace("wanted: 12.3", ""),
            "advice",
            "usual value of wanted",
        ),
        (OTHERS["boiler drum level"].text(law="steady_state"), "advice", "blocks.advice: law: steady_state"),
    ],
    ids=["no advisor", "no nominal", "no law"],
)
def test_what_a_trial_lacks_is_named(tmp_path, text, block, message):
    with pytest.raises(UserError, match=message):
        tried(tmp_path, text, block)
