"""A model's noise in the spectral solver: a random force that is constant over each short span.

Its amplitude is taken at the start of the span, as Itô's reading asks. A mode that relaxes within
the span would average the force away, so its force is raised to give the exact variance.
"""

import math

import numpy as np

from hydrodask.simulation.spectral.setup import Setup
from hydrodask.simulation.spectral.system import differentiated
from hydrodask.simulation.spectral.transforms import ToGrid, ToModes
from hydrodask.terms.fluxes import along

# The long waves, out to this share of the modes, change by at most this much in a span.
_LONG_WAVES, _MOST_CHANGE = 0.25, 0.5


class Forcing:
    def __init__(self, setup: Setup, linear: np.ndarray, random: np.random.Generator) -> None:
        system, basis, dimensions = setup.system, setup.basis, len(setup.basis.shape)
        self._random, self._points = random, math.prod(basis.shape)
        zero = (0,) * dimensions
        channels, amplitudes, densities = [], [], []
        for row, (name, _) in enumerate(system.unknowns):
            if noise := setup.law.noise.get(name):
                fluxes = [along(axis, dimensions) for axis in range(dimensions)]
                for orders in fluxes if noise.conserved else [zero]:
                    parity = differentiated(system.parities[row], orders, basis.walls)
                    channels.append((row, orders, parity))
                    amplitudes.append(noise.amplitude)
                    densities.append(system.rows(noise.density).start if noise.density else None)
        self._to_modes = ToModes(basis, basis.shape, channels)
        self._amplitudes = (
            np.array(amplitudes)[:, None] * (self._points / basis.domain.volume) ** 0.5
        )
        self._roots = [
            (
                ToGrid(basis, basis.shape, [(row, zero, system.parities[row])]),
                system.reference[row],
                np.array([each == row for each in densities]),
            )
            for row in sorted({row for row in densities if row is not None})
        ]
        self._decay = np.maximum(-np.einsum("rrm->rm", linear).real, 0)
        rates = np.linalg.eigvals(np.moveaxis(linear, -1, 0))
        ringing = (np.abs(rates.imag) - np.abs(rates.real)).max()
        fastest = max(np.abs(rates[basis.reach <= _LONG_WAVES]).max(), ringing * _MOST_CHANGE)
        self.longest_span = _MOST_CHANGE / fastest if fastest > 0 else math.inf

    def draw(self, amplitudes: np.ndarray, span: float) -> np.ndarray:
        """The force on each row and mode, for a span that starts from these amplitudes."""
        white = self._random.standard_normal((len(self._amplitudes), self._points))
        white *= self._amplitudes / math.sqrt(span)
        for to_grid, mean, channels in self._roots:
            white[channels] *= np.sqrt(np.maximum(to_grid(amplitudes) + mean, 0))
        force = np.zeros_like(amplitudes)
        self._to_modes(white, force)
        half = np.maximum(self._decay * span / 2, 1e-8)
        return force * np.sqrt(half / np.tanh(half))
