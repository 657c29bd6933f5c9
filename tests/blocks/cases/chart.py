from tests.blocks.cases import Case


def data(rng, rows):
    return {"a": 10 + rng.normal(size=rows)}


CASES = [
    Case(f"subject: {{type: chart, signal: a, {keys}}}", data)
    for keys in (
        "false_alarms: 1 / day",
        "method: ewma, healthy: 10, sigma: 1, limit: 2",
        "method: average, window: 3 s",
        "method: rising, limit: 1.1",
    )
]
