"""Whether a block's equations can be read, and determine everything that is to be fitted."""

from collections.abc import Iterator

from offnominal.blocks.balance.equations import terms_of
from offnominal.blocks.balance.network import Network
from offnominal.blocks.balance.settings import BalanceSettings
from offnominal.errors import listing
from offnominal.settings import Mistake


def equation_mistakes(settings: BalanceSettings) -> Iterator[Mistake]:
    for name, equation in settings.equations.items():
        try:
            terms_of(equation, settings.devices, settings.coefficients)
        except ValueError as error:
            yield Mistake(("equations", name), str(error))


def network_mistakes(network: Network) -> Iterator[Mistake]:
    anchored = network.sequence()
    for e, name in enumerate(network.equations):
        if e not in anchored:
            unknowns = [network.unknowns[u] for u in network.unknowns_of(e)]
            text = f"{name} has no measured term to anchor it"
            if unknowns:
                text += f", so {listing(unknowns, 'and')} could be anything"
            advice = "Add a signal, or a device that also stands in an anchored equation."
            yield Mistake(("equations", name), f"{text}. {advice}")
    used = {u for e in range(len(network.equations)) for u in network.unknowns_of(e)}
    for u, name in enumerate(network.unknowns):
        if u in used:
            continue
        text = f"{name} counts in no equation, so it cannot be fitted"
        if u < len(network.devices):
            yield Mistake(("devices", name), f"{text} and its faults cannot be detected.")
        else:
            yield Mistake("coefficients", f"{text}.")
