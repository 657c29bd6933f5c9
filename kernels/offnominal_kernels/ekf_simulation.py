"""Runs an extended Kalman filter's model on its inputs alone, for `fit`."""

from offnominal_kernels import Floats, Ints, kernel
from offnominal_kernels.ekf_table import BOUNDS, MEASURE, PERIOD, RATES, model_of, unpack
from offnominal_kernels.integration import AT_END, K1, runge_kutta
from offnominal_kernels.linear import clip, copy
from offnominal_kernels.tape import Code, Program, evaluate


@kernel
def simulate(
    code: Code, spans: Ints, v: Floats, table: Floats, steps: int, inputs: Floats, acting: Floats, y: Floats
) -> None:
    """From the table's x on, fill each row of `y` with what the sensors should read under its `inputs`.

    A row of `acting` holds until the next sample. Each sample takes the same number of steps, so that the
    result is a smooth function of the model's constants.
    """
    program = Program(code, spans, v)
    f, scratch, _ = unpack(table)
    model, k = model_of(program, f.rules), scratch.stages
    for row in range(len(y)):
        copy(model.x, f.x)
        copy(model.u, acting[row])
        evaluate(program, BOUNDS)
        for a in range(len(f.x)):
            f.x[a] = model.x[a] = clip(f.x[a], model.low[a], model.high[a])
        evaluate(program, RATES)
        copy(k[K1], model.rates)

        copy(model.u, inputs[row])
        evaluate(program, MEASURE)
        copy(y[row], model.expected)

        copy(model.u, acting[row])
        for _ in range(steps):
            runge_kutta(program, model, f.x, f.rules[PERIOD] / steps, k)
            copy(f.x, model.x)
            copy(k[K1], k[AT_END])
