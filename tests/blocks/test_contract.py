"""What every block type promises, checked on the cases of each. There are no exemptions."""

import textwrap
import tracemalloc
from importlib import import_module
from itertools import pairwise

import numpy as np
import pytest
from numba.core.runtime import rtsys
from numpy.testing import assert_array_equal

from offnominal.blocks import BLOCKS
from offnominal.engine import Engine, Part
from offnominal.formula.program import Program
from tests.rig import configure, fitted, replayed

CASES = {
    f"{kind}-{i}": (kind, case)
    for kind in BLOCKS
    for i, case in enumerate(import_module(f"tests.blocks.cases.{kind}").CASES)
}


class Subject:
    def __init__(self, folder, case):
        self.data = case.data(np.random.default_rng(2), case.rows)
        head = f"scans: {{main: {{poll: {case.poll}}}}}\ntags: {dict.fromkeys(self.data, {})}\n"
        self.config = configure(
            folder, f"{head}blocks:\n{textwrap.indent(textwrap.dedent(case.blocks), '  ')}"
        )
        self.settings, self.models = self.config.blocks["subject"], {}
        if any(block.learns() for block in self.config.blocks.values()):
            self.models = fitted(self.config, case.data(np.random.default_rng(1), case.training_rows)).models
        signals, _ = replayed(self.config, self.data, self.models)
        reads = Program(self.settings.reads(), {name: i for i, name in enumerate(signals)})
        self.x = reads(np.column_stack(list(signals.values())))
        self.context = self.config.context("subject", self.models)
        self.times = np.arange(case.rows) * self.context.period

    def build(self):
        return self.settings.build(self.context)

    def step(self, block, x, start=0, end=None):
        # The odd filling shows up any output that the block leaves unwritten.
        y = np.full((len(x[start:end]), len(self.settings.outputs())), -7.25e77)
        block.step(self.times[start:end], x[start:end].copy(), y)
        assert not (y == -7.25e77).any()
        return y

    def with_holes(self):
        """Single values and whole rows missing in the first half."""
        x, rng, half = self.x.copy(), np.random.default_rng(3), len(self.x) // 2
        x[:half][rng.random(x[:half].shape) < 0.03] = np.nan
        x[:2] = x[half // 2 : half // 2 + 25] = np.nan
        x[half - 40 : half - 20, -1] = np.nan
        return x


@pytest.fixture(
    scope="module", params=[pytest.param(n, marks=pytest.mark.xdist_group(CASES[n][0])) for n in CASES]
)
def subject(request, tmp_path_factory):
    kind, case = CASES[request.param]
    made = Subject(tmp_path_factory.mktemp(kind), case)
    assert made.settings.type == kind
    return made


def test_healthy_inputs_make_every_output_known(subject):
    y = subject.step(subject.build(), subject.x)
    assert np.isfinite(y[-len(y) // 3 :]).any(axis=0).all()


def test_results_do_not_depend_on_chunking(subject):
    x = subject.with_holes()
    whole = subject.step(subject.build(), x)
    for cuts in (
        range(len(x) + 1),
        [0, *sorted(set(np.random.default_rng(4).integers(1, len(x), 12))), len(x)],
    ):
        block = subject.build()
        pieces = [subject.step(block, x, a, b) for a, b in pairwise(cuts)]
        assert_array_equal(np.vstack(pieces), whole)


def test_restored_state_equals_an_unbroken_run(subject):
    x = subject.with_holes()
    whole = subject.step(subject.build(), x)
    for cut in (1, len(x) // 4 + 10, len(x) // 2 - 30, len(x) * 3 // 4):
        first, second = subject.build(), subject.build()
        subject.step(first, x, 0, cut)
        assert all(array.dtype.kind in "fiub" for array in first.state.values())
        assert Part("", 1, second.state).restore(Part("", 1, first.state).save())
        assert_array_equal(subject.step(second, x, cut), whole[cut:])


def test_nothing_is_known_before_any_input_or_long_after_the_last(subject):
    block, nothing = subject.build(), np.full_like(subject.x, np.nan)
    assert np.isnan(subject.step(block, nothing, 0, 50)).all()
    subject.step(block, subject.x)
    assert np.isnan(subject.step(block, nothing)[-1]).all()


def test_it_recovers_from_gaps(subject):
    block = subject.build()
    subject.step(block, subject.with_holes())
    y = subject.step(block, subject.x)
    assert np.isfinite(y[-len(y) // 3 :]).any(axis=0).all()


def test_each_input_may_be_missing_alone(subject):
    for column in range(subject.x.shape[1]):
        x = subject.x.copy()
        x[len(x) // 2 :, column] = np.nan
        assert not np.isinf(subject.step(subject.build(), x)).any()


@pytest.mark.parametrize("size", [1e300, -1.7e308, 0.0])
def test_extreme_values_never_pass_as_good_and_do_not_end_it(subject, size):
    data = {tag: np.tile(column, 3).astype(float) for tag, column in subject.data.items()}
    for i, column in enumerate(data.values()):
        column[100 + i : 103 + 2 * i] = size
        column[150 + i] = np.inf
    signals, _ = replayed(subject.config, data, subject.models)
    outputs = np.column_stack([signals[name] for name in subject.settings.signals("subject")])
    assert not np.isinf(outputs).any()
    assert np.isfinite(outputs[-len(subject.x) // 3 :]).any()


def test_any_row_can_be_explained(subject):
    block = subject.build()
    for row in subject.step(block, subject.with_holes())[::7]:
        assert isinstance(block.explain(row), str)
    assert {*block.limits(), block.watched} <= {*subject.settings.outputs(), None}


def test_warming_up_leaves_no_trace(subject):
    engine = Engine(subject.config, subject.models, joined=True)
    engine.warm_up()
    warmed, cold = (replayed(subject.config, subject.data, subject.models, engine=e) for e in (engine, None))
    assert_array_equal(list(warmed[0].values()), list(cold[0].values()))
    assert warmed[1] == cold[1]


def test_stepping_allocates_nothing_per_sample(subject):
    block, y = subject.build(), np.empty((len(subject.x), len(subject.settings.outputs())))

    def allocations(rows):
        before = rtsys.get_allocation_stats().alloc
        block.step(subject.times[:rows], subject.x[:rows], y[:rows])
        return rtsys.get_allocation_stats().alloc - before

    allocations(len(y))
    tracemalloc.start()
    try:
        # Handing an array to a kernel counts as one, however many rows it has.
        assert allocations(len(y)) == allocations(1) <= 40
        assert tracemalloc.get_traced_memory()[1] < 4000
    finally:
        tracemalloc.stop()
