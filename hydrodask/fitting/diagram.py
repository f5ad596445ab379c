"""A relation in the terms of its users: the fundamental diagram, and the speeds of its waves."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hydrodask.comparison.significance import CLEAR_ERRORS
from hydrodask.estimates.estimate import Curve
from hydrodask.fitting.law import ParametricLaw
from hydrodask.fitting.optimiser import DIFFERENCE
from hydrodask.fitting.starting import Derivatives
from hydrodask.fitting.uncertainty import FittedValues
from hydrodask.fitting.velocities import Velocities
from hydrodask.model.digits import format_number
from hydrodask.model.model import Model
from hydrodask.model.units import product_unit

_BINS = 20
# The densities between which the relation is reported hold all but this share of the mass.
_TAIL = 0.01
# The densest part of this share of the mass stands for a jam.
_JAMMED = 0.1
# A peak counts as measured if there are densities within this share of its own.
_NEAR = 0.1


def curves(model: Model, sample: Velocities) -> list[Curve]:
    """Speed and flow along the mean motion, in bins of density."""
    found = []
    predicted, blocks = sample.predicted(model), sample.places[0]
    for velocity, density in sample.carriers.items():
        heading, mass = _heading(sample, velocity), sample.masses[velocity]
        values = np.nan_to_num(sample.column(density))
        least, most = _quantiles(values, mass, [_TAIL / 2, 1 - _TAIL / 2])
        edges = np.linspace(least, most, _BINS + 1)
        bins = np.digitize(values, edges)
        speeds = [
            np.nan_to_num(v @ heading) for v in (sample.column(velocity), predicted[velocity])
        ]
        rows = []
        for index in range(1, _BINS + 1):
            weights = np.where(bins == index, mass, 0)
            if weights.any():
                weights /= weights.sum()
                mean, fitted = (weights @ each for each in speeds)
                error = np.linalg.norm(np.bincount(blocks, weights * (speeds[0] - mean)))
                rows.append((weights @ values, mean, error, fitted))
        if not rows:
            continue
        x, *columns = np.transpose(rows)
        units = _units(model.info, density)
        across = f"{density} {_bracketed(units['density'])}".strip()
        for title, what, factor in (("Speed", "speed", 1), ("Fundamental diagram", "flow", x)):
            found.append(
                Curve(
                    title if len(sample.carriers) == 1 else f"{title} of {density}",
                    across,
                    f"{what} {_bracketed(units[what])}".strip(),
                    *(tuple(each.tolist()) for each in (x, *(c * factor for c in columns))),
                )
            )
    return found


def wave_notes(
    law: ParametricLaw, fit: FittedValues, sample: Velocities, info: Mapping[str, Any]
) -> tuple[list[str], dict[str, dict[str, float]]]:
    """The free speed, the peak flow and the wave speed in a jam: in words, and by density.

    A wave's speed is d(flow)/d(density), positive along the motion. Other fields keep their means.
    """
    notes, figures = [], {}
    for velocity, density in sample.carriers.items():
        values, mass = np.nan_to_num(sample.column(density)), sample.masses[velocity]
        least, jam, most = _quantiles(values, mass, [_TAIL, 1 - _JAMMED / 2, 1 - _TAIL])
        measure = _measurer(law, sample, velocity, info, jam, most)
        (free, peak, at, wave), errors = _propagated(measure, fit)
        if not peak > 0:
            continue
        units = _units(info, density)
        shown = [
            f"{format_number(value, error)} {units[kind]}".strip()
            for value, error, kind in zip(
                (free, peak, abs(wave)), errors[[0, 1, 3]], ("speed", "flow", "speed"), strict=True
            )
        ]
        figures[density] = {"free_speed": free, "wave_speed": wave, "wave_density": jam}
        flow = f"the flow still rises at {density} = {most:.3g}"
        start = f"Its curve extrapolates to a speed of {shown[0]} at zero density"
        if at < least:
            # Only the jam was seen. Any free speed above the fastest recorded one fits as well.
            start = "Its speed at zero density is only a guess, since no free flow was recorded"
            del figures[density]["free_speed"]
        if at < least or (at < most and mass[np.abs(values - at) < _NEAR * at].sum() < _TAIL):
            flow = "the flow peaks at a density that was not recorded"
        elif at < most:
            flow = f"the flow peaks at {shown[1]} near {density} = {at:.3g}"
            figures[density] |= {"peak_flow": peak, "peak_density": at}
        travel = f"waves travel {'upstream' if wave < 0 else 'downstream'} at {shown[2]}"
        if abs(wave) < CLEAR_ERRORS * errors[3]:
            travel = f"waves are too slow to show their direction, at {shown[2]}"
        notes.append(
            f"The relation was measured for {density} from {least:.3g} to {most:.3g}. {start}, "
            f"and {flow}. At {density} = {jam:.3g}, {travel}."
        )
    return notes, figures


def _measurer(
    law: ParametricLaw,
    sample: Velocities,
    velocity: str,
    info: Mapping[str, Any],
    jam: float,
    most: float,
) -> Callable[[np.ndarray], np.ndarray]:
    heading, dimensions = _heading(sample, velocity), law.template.space.dimensions
    densities = np.linspace(1e-6 * most, most, 400)
    nodes, shape = [np.arange(2.0)] * dimensions, (len(densities), *(2,) * dimensions)
    # One uniform frame for each density.
    arrays = {n: np.full(shape, mean) for n, mean in info["means"].items() if np.ndim(mean) == 0}
    arrays[sample.carriers[velocity]] = (np.ones(shape).T * densities).T

    def measure(values: np.ndarray) -> np.ndarray:
        model = law.model(values)
        assert model is not None
        uniform = Derivatives(arrays, nodes, model.space)
        uniform.define(model, np.zeros(len(densities)))
        speed = uniform.arrays[velocity].reshape(len(densities), dimensions, -1)[..., 0] @ heading
        flow = densities * speed
        wave = np.interp(jam, densities, np.gradient(flow, densities))
        return np.array([speed[0], flow.max(), densities[flow.argmax()], wave])

    return measure


def _propagated(
    measure: Callable[[np.ndarray], np.ndarray], fit: FittedValues
) -> tuple[list, np.ndarray]:
    centre = measure(fit.values)
    steps = DIFFERENCE * np.where(fit.values != 0, np.abs(fit.values), 1)
    slopes = np.array([measure(fit.values + move) - centre for move in np.diag(steps)]).T / steps
    return centre.tolist(), np.sqrt(np.diag(slopes @ fit.covariance @ slopes.T).clip(min=0))


def _heading(sample: Velocities, velocity: str) -> np.ndarray:
    mean = sample.mean(velocity)
    return mean / np.linalg.norm(mean) if mean.any() else np.eye(len(mean))[0]


def _quantiles(values: np.ndarray, mass: np.ndarray, shares: list[float]) -> list[float]:
    return np.quantile(values, shares, weights=mass, method="inverted_cdf").tolist()


def _units(info: Mapping[str, Any], density: str) -> dict[str, str]:
    """Empty where the data name none."""
    length, time = info.get("length_unit"), info.get("time_unit")
    own = info["field_units"].get(density) if length else ""
    speed = [(length, 1), (time, -1)] if length and time else []
    return {
        "density": product_unit([(own, 1)]) if own else "",
        "speed": product_unit(speed),
        "flow": product_unit([(own, 1), *speed]) if own and speed else "",
    }


def _bracketed(unit: str) -> str:
    return f"({unit})" if unit else ""
