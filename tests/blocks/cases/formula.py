from tests.blocks.cases import Case


def data(rng, rows):
    return {"a": rng.normal(size=rows), "b": rng.uniform(1, 2, rows)}


CASES = [Case("subject: {type: formula, value: exp(a) / b}", data)]
