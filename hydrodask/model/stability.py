"""Linear stability about a homogeneous state, for perturbations exp(λ t + i k·x)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import minimize

from hydrodask.errors import InputError
from hydrodask.model.linearisation import Linearisation, dispersion, linearise
from hydrodask.model.reduction import reduced
from hydrodask.model.states import State, homogeneous_states, preferred_axes, uniform_state

if TYPE_CHECKING:
    from hydrodask.model.model import Model

__all__ = [
    "Linearisation",
    "Stability",
    "analyse",
    "dispersion",
    "homogeneous_states",
    "linearise",
]

# Wavenumbers are scanned this many decades each way from where the model's terms balance.
_DECADES = 7
_PER_DECADE = 10
# Relative to the largest |λ|. A double eigenvalue is good only to the root of the rounding error.
_RESOLVED = 1e-7
# Growth this close to that limit may go on unseen.
_FAINT = 100 * _RESOLVED
# Growth that rises as a higher power of k than this has no bound. A plateau has the power 0.
_RISING = 0.15
# The shortest waves grow fastest if they reach this share of the largest rate.
_PLATEAU = 0.99


@dataclass(frozen=True, eq=False)
class Stability:
    """What `analyse` found about `state`, the stationary one among `states` nearest the means.

    `growth_rate` is the largest Re λ, infinite if it has no bound. `fastest_wavelength` is None
    where nothing grows, infinite where a uniform change grows fastest, and zero where ever
    shorter waves do. `direction` is that wave's, or else the one in which `sound_speed` holds.
    """

    states: tuple[State, ...]
    state: State
    growth_rate: float
    fastest_wavelength: float | None
    direction: np.ndarray
    sound_speed: float | None
    well_posed: bool
    reason: str

    def to_json(self) -> dict[str, Any]:
        """Infinite values are null."""
        numbers = {
            "growth_rate": self.growth_rate,
            "fastest_wavelength": self.fastest_wavelength,
            "sound_speed": self.sound_speed,
        }
        return {
            "states": [state.to_json() for state in self.states],
            "state": self.state.to_json(),
            **{key: None if value == math.inf else value for key, value in numbers.items()},
            "direction": self.direction.tolist(),
            "well_posed": self.well_posed,
            "reason": self.reason,
        }


def analyse(
    model: "Model", means: Mapping[str, Any] | None = None, *, max_wavenumber: float | None = None
) -> Stability:
    """The homogeneous states, and the fate of small waves on the one nearest to the means.

    The model is well posed if Re λ stays bounded as |k| grows, at the means themselves.
    `max_wavenumber` (radians per length) limits only the search for the fastest wave.
    """
    if max_wavenumber is not None and not max_wavenumber > 0:
        raise InputError(f"max_wavenumber must be above zero, not {max_wavenumber!r}.")
    given = model.info.get("means", {}) if means is None else means
    states = homogeneous_states(model, given)
    plain = reduced(model, given)
    stationary = [state for state in states if not state.frequency]
    state = _reference(model, stationary, given) if stationary else uniform_state(plain, given)
    scan = _Scan.of(model, state)
    typical = uniform_state(plain, {**state, **given})
    alike = all(np.array_equal(typical[name], state[name]) for name in state)
    power = (scan if alike else _Scan.of(model, typical)).runaway_power()
    growth, wavelength, direction = scan.fastest(max_wavenumber or math.inf)
    across = _across_order(state, model.space.dimensions)
    speeds = scan.linear.speeds(across)
    spread = float(np.ptp(speeds.real)) / 2
    if power is not None:
        reason = f"ill-posed: short waves grow ever faster, as k^{power:.2g}"
    elif not stationary:
        reason = "well-posed; no homogeneous state stands still, so this is about the means"
    elif wavelength is None:
        reason = "well-posed; the homogeneous state is stable"
    else:
        where = {0: "the shortest waves", math.inf: "uniform changes"}.get(
            wavelength, f"waves of length {wavelength:.3g}"
        )
        reason = f"well-posed; {where} grow fastest, at rate {growth:.3g}"
    return Stability(
        tuple(states),
        state,
        growth,
        wavelength,
        across if direction is None else direction,
        spread if spread > _RESOLVED * np.abs(speeds).max() else None,
        power is None,
        reason,
    )


def _reference(model: "Model", stationary: list[State], given: Mapping[str, Any]) -> State:
    """The nearest state. Where the means leave a choice, one that outlasts a uniform push."""
    nearest = stationary[0]
    for state in stationary:
        if all(np.allclose(state[name], nearest[name], atol=0) for name in state if name in given):
            rates = linearise(model, state).rates(np.zeros(model.space.dimensions))
            if _resolved_growth(rates) <= 0:
                return state
    return nearest


@dataclass(frozen=True)
class _Scan:
    """λ on rays through wavevector space, shaped (directions, wavenumbers, modes)."""

    linear: Linearisation
    directions: np.ndarray
    wavenumbers: np.ndarray
    rates: np.ndarray

    @classmethod
    def of(cls, model: "Model", state: State) -> "_Scan":
        linear, d = linearise(model, state), model.space.dimensions
        ordered = any(value.ndim and value.any() for value in state.values())
        directions = _directions(d) if ordered or preferred_axes(model) else np.eye(d)[:1]
        ratios = np.logspace(-_DECADES, _DECADES, 2 * _DECADES * _PER_DECADE + 1)
        wavenumbers = linear.natural_wavenumber * ratios
        rates = linear.rates(directions[:, None, :] * wavenumbers[:, None])
        scan = cls(linear, directions, wavenumbers, rates)
        if len(directions) == 1:
            return scan
        # Short waves may grow only in a cone between two rays, so the worst direction joins them.
        short = _DECADES * _PER_DECADE + 2 * _PER_DECADE
        worst = directions[rates[:, short, 0].real.argmax()] * wavenumbers[short]
        worst = scan._climb(worst, 0, wavenumbers[short])[1]
        worst = worst / np.linalg.norm(worst)
        rates = np.concatenate([rates, [linear.rates(np.outer(wavenumbers, worst))]])
        return cls(linear, np.vstack([directions, worst]), wavenumbers, rates)

    def runaway_power(self) -> float | None:
        """The power of k with which growth rises for as far as it can be resolved, if it does."""
        powers = []
        for growth in _resolved_growth(self.rates):
            last = np.flatnonzero(growth).max(initial=0)
            if last >= _PER_DECADE and min(growth[last - _PER_DECADE : last + 1]) > 0:
                # Growth may vanish under another mode's far larger λ, but not by ending.
                faint = growth[last] < _FAINT * np.abs(self.rates[:, last]).max()
                if faint or last == len(growth) - 1:
                    powers.append(math.log10(growth[last] / growth[last - _PER_DECADE]))
        return max(powers) if powers and max(powers) > _RISING else None

    def fastest(self, limit: float) -> tuple[float, float | None, np.ndarray | None]:
        """The largest growth rate up to a wavenumber, with its wavelength and direction."""
        growth = _resolved_growth(self.rates)
        if limit == math.inf and self.runaway_power() is not None:
            return math.inf, 0.0, self.directions[growth.max(axis=1).argmax()]
        uniform = self._growth(np.zeros(self.directions.shape[1]))
        peaks = [self._climb(*start, limit) for start in self._starts(limit)]
        best, wavevector = max(peaks, key=lambda peak: peak[0])
        if best <= uniform + 1e-9 * abs(uniform):
            return uniform, math.inf if uniform > 0 else None, None
        if best <= 0:
            return best, None, None
        k = float(np.linalg.norm(wavevector))
        ray = _resolved_growth(self.linear.rates(np.outer(self.wavenumbers, wavevector / k)))
        shortest = ray[: np.flatnonzero(ray).max(initial=0) + 1][-3:]
        plateau = limit == math.inf and shortest.min() > _PLATEAU * best
        return best, 0.0 if plateau else 2 * math.pi / k, wavevector / k

    def _growth(self, wavevector: np.ndarray) -> float:
        return float(_resolved_growth(self.linear.rates(wavevector)))

    def _starts(self, limit: float) -> list[tuple[np.ndarray, int]]:
        """The highest point, and the best crests of each mode: a narrow band may hide under one."""
        wavenumbers = np.minimum(self.wavenumbers, limit)
        inside = max(1, np.count_nonzero(self.wavenumbers <= limit))
        real = self.rates.real[:, :inside]
        margin = _RESOLVED * np.abs(self.rates[:, :inside]).max(axis=-1, keepdims=True)[:, 1:-1]
        middle = real[:, 1:-1]
        crests = (middle > real[:, :-2] + margin) & (middle >= real[:, 2:])
        found = np.argwhere(crests)[np.argsort(-middle[crests])][:4] + np.array([0, 1, 0])
        growth = _resolved_growth(self.rates[:, :inside])
        top = np.array([*np.unravel_index(growth.argmax(), growth.shape), 0])
        return [(self.directions[i] * wavenumbers[j], mode) for i, j, mode in (top, *found)]

    def _climb(self, start: np.ndarray, mode: int, limit: float) -> tuple[float, np.ndarray]:
        """Refine a crest of one mode: in all directions, unless the state is isotropic."""
        k = np.linalg.norm(start)
        axes = np.eye(len(start))[: None if len(self.directions) > 1 else 1]

        def wavevector(offset: np.ndarray) -> np.ndarray:
            moved = start + k * np.clip(offset, -0.5, 0.5) @ axes
            return moved * min(1.0, limit / np.linalg.norm(moved))

        simplex = np.vstack([np.zeros(len(axes)), 0.1 * np.eye(len(axes))])
        found = minimize(
            lambda offset: -self.linear.rates(wavevector(offset))[mode].real,
            simplex[0],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 1e-6, "fatol": math.inf},
        )
        points = (wavevector(found.x), start)
        return max(((self._growth(each), each) for each in points), key=lambda peak: peak[0])


def _resolved_growth(rates: np.ndarray) -> np.ndarray:
    """The largest Re λ, or zero where rounding error could hide its sign."""
    growth = rates[..., 0].real
    return np.where(np.abs(growth) > _RESOLVED * np.abs(rates).max(axis=-1), growth, 0.0)


def _directions(dimensions: int) -> np.ndarray:
    """Directions over half the sphere, axes included: -k has the conjugate rates of k."""
    if dimensions < 3:
        angles = np.pi * np.arange(12 if dimensions == 2 else 1) / 12
        return np.column_stack([np.cos(angles), np.sin(angles)])[:, :dimensions]
    height = (np.arange(24) + 0.5) / 24
    turn, radius = np.pi * (3 - 5**0.5) * np.arange(24), np.sqrt(1 - height**2)
    spiral = np.column_stack([height, radius * np.cos(turn), radius * np.sin(turn)])
    return np.vstack([np.eye(3), spiral])


def _across_order(state: State, dimensions: int) -> np.ndarray:
    """A direction square to the state's flow, where waves are not carried along by it."""
    vectors = [value for value in state.values() if value.ndim == 1 and value.any()]
    if not vectors or dimensions == 1:
        return np.eye(dimensions)[0]
    return np.linalg.svd(vectors[0][None, :])[2][1]
