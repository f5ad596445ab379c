"""Parts of a particle's law as curves over the binned steps, for the report."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hydrodask.estimates.estimate import Curve
from hydrodask.regression.forms.tracks.effects import NEIGHBOUR_BASES, Channel, Effect, Places
from hydrodask.regression.forms.tracks.rows import Rates, Rows, average
from hydrodask.regression.forms.tracks.survey import Survey
from hydrodask.regression.forms.tracks.tracks import Record

# Tasks fill fine bins, which are then joined into a few of about equal weight.
_FINE_BINS = 512
_BINS_PER_OCTAVE = 24
_POINTS = 14

_RATES = {
    ("step", "heading"): "speed",
    ("turn", "decay"): "rate of forgetting the direction",
    ("axis", "decay"): "rate of forgetting the axis",
    ("turn", "sideways"): "rate of rotation",
    ("axis", "sideways"): "rate of rotation",
    ("spread", "one"): "diffusivity",
    ("growth", "one"): "births less deaths, per particle and time",
}
_CAUSES = {
    "gradient": "slope of the density",
    "polarity": "polar order of the neighbours",
    "nematic": "nematic order of the neighbours",
}


@dataclass(frozen=True)
class Probe:
    """The `effects` of a channel, with what the whole law leaves over, against one quantity.

    Rows are binned by its value at the instruments' frame, which the step's own noise cannot move.
    `scale` holds a typical value of the quantity, or for a position its lowest and highest.
    """

    channel: Channel
    effects: tuple[Effect, ...]
    against: Literal["density", "base", "position"]
    scale: tuple[float, ...]
    labels: tuple[str, str, str]
    axis: int = 0

    def measure(self, batches: Iterable[Rows], law: Rates) -> np.ndarray:
        """By bin: the weight, and its products with the quantity, the law, the rest, its square."""
        sums = np.zeros((5, _FINE_BINS))
        last = self.effects[-1]
        unit = Effect("along", axis=self.axis) if last.base == "position" else last
        unit = Effect(unit.base, source=unit.source, width=unit.width, axis=unit.axis)
        for rows in batches:
            direction = np.broadcast_to(rows.anchor.base(unit), rows.target.shape)
            along = np.sum(rows.mean(unit) * direction, axis=0)
            if self.against == "base":
                early = np.maximum(np.linalg.norm(direction, axis=0), np.finfo(float).tiny)
                direction, weight, quantity = direction / early, np.ones(len(early)), along / early
            else:
                early, *later = (self._quantity(at) for at in (rows.anchor, *rows.points))
                weight = along
                quantity = weight * average(later, rows.weights) / rows.weights.sum(axis=0)
            fitted = rows.predicted({effect: law[effect] for effect in self.effects})
            rest = np.sum((rows.target - rows.predicted(law)) * direction, axis=0)
            values = (weight, quantity, np.sum(fitted * direction, axis=0), rest, rest**2)
            bins = self._bins(early)
            sums += [np.bincount(bins, row, _FINE_BINS) for row in values]
        return sums

    def curve(self, sums: np.ndarray) -> Curve:
        before = np.cumsum(np.abs(sums[0])) - np.abs(sums[0]) / 2
        point = (before * _POINTS / max(np.abs(sums[0]).sum(), math.ulp(0))).astype(int)
        joined = np.array([np.bincount(point, row) for row in sums])
        weight, quantity, fitted, rest, squares = joined[:, joined[0] > 0]
        # Windows overlap, so that each step stands in two of them.
        error = np.sqrt(squares * (1 if self.channel.kind == "growth" else 2))
        columns = (quantity, fitted + rest, error, fitted)
        return Curve(*self.labels, *(tuple((column / weight).tolist()) for column in columns))

    def _quantity(self, places: Places) -> np.ndarray:
        if self.against == "position":
            return places.tracks.position[self.axis, places.index]
        return places.field("density", self.effects[-1])[0]

    def _bins(self, values: np.ndarray) -> np.ndarray:
        if self.against == "position":
            lowest, highest = self.scale
            periodic = (values - lowest) / (highest - lowest) % 1
            return np.minimum(periodic * _FINE_BINS, _FINE_BINS - 1).astype(int)
        octaves = np.log2(np.maximum(values / self.scale[0], np.finfo(float).tiny))
        return np.clip(octaves * _BINS_PER_OCTAVE + 0.7 * _FINE_BINS, 0, _FINE_BINS - 1).astype(int)


def probes(law: Mapping[Channel, Rates], record: Record, seen: Survey) -> list[Probe]:
    """One for each way in which a rate of the law varies."""
    found = []
    for channel, rates in law.items():
        if channel.kind == "axis" and record.turning != "axis":
            continue
        whose = record.species[channel.species].replace("_", ", species ")
        for base in dict.fromkeys(effect.base for effect in rates):
            group = sorted((e for e in rates if e.base == base), key=lambda effect: effect.degree)
            density = seen.density[group[-1].source]
            if base in NEIGHBOUR_BASES:
                response = "drift" if channel.kind == "step" else "turning"
                response = "force" if record.state == "velocity" else response
                labels = (f"{response.title()} against the {_CAUSES[base]}{whose}", _CAUSES[base])
                typical = density / (group[-1].width if base == "gradient" else 1)
                found.append(Probe(channel, tuple(group), "base", (typical,), (*labels, response)))
            elif (rate := _RATES.get((channel.kind, base))) and group[-1].power:
                title = f"{rate.partition(',')[0].capitalize()} against density{whose}"
                labels3 = (title, "density of the neighbours", rate)
                found.append(Probe(channel, tuple(group), "density", (density,), labels3))
        found += _against_position(channel, rates, record, whose)
    return found


def _against_position(channel: Channel, rates: Rates, record: Record, whose: str) -> list[Probe]:
    found, domain = [], record.domains[0]
    for axis, name in enumerate(domain.axes):
        drifts = [e for e in rates if e.base == "position" or (e.base, e.axis) == ("along", axis)]
        groups = {f"drift along {name}": drifts} if channel.kind == "step" else {}
        for (kind, base), rate in _RATES.items():
            if kind == channel.kind:
                groups[rate] = [effect for effect in rates if effect.base == base]
        for rate, group in groups.items():
            if any(name in effect.profile or effect.base == "position" for effect in group):
                title = f"{rate.partition(',')[0].capitalize()} against position{whose}"
                bounds = domain.bounds[axis]
                found.append(
                    Probe(channel, tuple(group), "position", bounds, (title, name, rate), axis)
                )
    return found
