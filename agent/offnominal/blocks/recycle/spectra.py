"""The frequency-domain results of Gopaluni et al. (2006): asymptotic variances and the optimal input."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from offnominal.blocks.base import Model
from offnominal.blocks.recycle.model import Complex, Process
from offnominal_kernels import Floats


def power(autoregression: Mapping[str, Any], frequencies: Floats) -> Floats:
    whitener = np.polyval(np.array(autoregression["whitener"])[::-1], np.exp(-1j * frequencies))
    return np.asarray(autoregression["variance"] / abs(whitener) ** 2)


@dataclass(frozen=True)
class Spectra:
    """One input's view of the process, at frequencies in radians per sample."""

    forward: Complex
    loop: Complex
    noise: Floats
    usual: Floats
    """The input's spectrum in the fitted record, which stands for the paper's typical input u*."""
    gain: float
    """The forward path's, at its peak."""

    @classmethod
    def of(cls, model: Model, signal: int, frequencies: Floats) -> "Spectra":
        spectra = model["spectra"]
        process = Process.read(model, len(spectra["inputs"]))
        forward = process.paths[signal].at(frequencies)
        loop = process.loop.at(frequencies) if process.loop else np.zeros_like(forward)
        noise, usual = (power(each, frequencies) for each in (spectra["noise"], spectra["inputs"][signal]))
        return cls(forward, loop, noise, usual, float(abs(forward).max()))

    def variances(self, order: int, results: int) -> tuple[Floats, Floats]:
        """Of Gf and Gr: equations 24 and 28, which hold for high orders and long records."""
        forward, share = abs(self.forward) ** 2, order / results * self.noise
        returned = abs(1 - self.loop) ** 2 / (forward * self.usual + self.noise)
        return share / self.usual, share / forward * (returned + abs(self.loop) ** 2 / forward / self.usual)

    def optimal_input(self) -> Floats:
        """Equation 41, with a mean of 1.

        C₁₁ and C₂₂ are the sums of squares that equation 33 defines; the paper's 36 adds before it squares.
        Since 33 adds errors of the output to errors of the input, the output is scaled to a forward gain of
        1.
        """
        if not self.loop.any():
            weight = self.usual
        else:
            # Where the forward path passes next to nothing, no test can show the recycle (remark 3.3).
            forward = np.maximum(abs(self.forward) / self.gain, 0.1) ** 2
            recycle, noise = abs(self.loop) ** 2 / forward, self.noise / self.gain**2
            opening = abs(1 - self.loop) ** 2
            c11 = (1 + recycle) * (self.usual + recycle * noise) / opening**2
            c22 = (1 + forward) * (forward * self.usual + noise) / opening**2
            weight = c11 + (recycle + opening / forward) / forward * c22
        spectrum = np.sqrt(self.noise * weight)
        return np.asarray(spectrum / spectrum.mean())
