"""How the coefficients move when a setting does."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.errors import InputError
from hydrodask.model.equation import Equation
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.discovery import discover
from hydrodask.terms.library import Library
from hydrodask.terms.space import Space

_FACTORS = {"cutoff": (0.5, 2.0), "sigma": (0.7, 1.4)}
_MOST_FRAMES = 1000
_MARGIN_FRAMES = 32


@dataclass(frozen=True)
class Variation:
    """The same terms, fitted with `setting` ("sigma" or "cutoff") at `factor` times its value."""

    setting: str
    factor: float
    value: float
    equations: dict[str, Equation]

    def to_json(self) -> dict[str, Any]:
        equations = {name: Equation.to_json(each) for name, each in self.equations.items()}
        return {**vars(self), "equations": equations}

    @classmethod
    def from_json(cls, data: Mapping[str, Any], space: Space) -> "Variation":
        listed = data["equations"].items()
        equations = {name: Equation.from_json(name, each, space) for name, each in listed}
        return cls(data["setting"], data["factor"], data["value"], equations)


def vary_settings(
    candidates: Candidates,
    equations: Mapping[str, Equation],
    fields: xr.Dataset,
    regrain: Callable[[float, slice], xr.Dataset] | None,
    *,
    weak: bool,
) -> list[Variation]:
    """Refit `equations` on the first run, or on a bounded stretch of a long one.

    `regrain(sigma, frames)` coarse-grains those frames anew; without it σ is not varied.
    """
    terms = {name: [entry.term for entry in each.entries] for name, each in equations.items()}
    library = Library(terms, fields=candidates.space)
    for name, equation in equations.items():
        for entry in equation.entries:
            library = library.fix(name, entry.term, entry.coefficient) if entry.fixed else library
    time = fields["time"].to_numpy()
    first, last = np.searchsorted(time, candidates.window).clip(max=len(time) - 1)
    last = min(last, first + _MOST_FRAMES)
    frames = slice(max(first - _MARGIN_FRAMES, 0), last + _MARGIN_FRAMES)

    def refitted(data: xr.Dataset, cutoff: float) -> dict[str, Equation]:
        window = time[first], time[last]
        found = discover(data, library=library, window=window, cutoff=cutoff, weak=weak)
        return {name: found.refit(name, each) for name, each in terms.items()}

    used = {"cutoff": candidates.cutoff, "sigma": fields.attrs.get("sigma")}
    baseline, variations = refitted(fields, candidates.cutoff), []
    for setting in ("cutoff", "sigma") if regrain else ("cutoff",):
        variations.append(Variation(setting, 1.0, used[setting], baseline))
        for factor in _FACTORS[setting]:
            value = factor * used[setting]
            try:
                if regrain and setting == "sigma":
                    fit = refitted(regrain(value, frames), candidates.cutoff)
                else:
                    fit = refitted(fields, value)
            except InputError:
                # This setting does not suit the box or the record, so it is no alternative.
                continue
            variations.append(Variation(setting, factor, value, fit))
    return sorted(variations, key=lambda each: (each.setting, each.factor))


def sensitive_terms(variations: list[Variation]) -> list[str]:
    """Warnings for coefficients that move by over a fifth and over three standard errors."""
    warnings = []
    for base in (each for each in variations if each.factor == 1):
        moved = [
            f"{entry.term} (for {name})"
            for name, equation in base.equations.items()
            for entry in equation.entries
            if any(
                abs(other.equations[name].coefficients.get(str(entry.term), 0) - entry.coefficient)
                > max(0.2 * abs(entry.coefficient), 3 * (entry.stderr or 0))
                for other in variations
                if other.setting == base.setting
            )
        ]
        if moved:
            label = "σ" if base.setting == "sigma" else "the cut-off"
            warnings.append(
                f"The coefficients of {', '.join(moved)} depend on {label} by more than their "
                f"errors show. Quote them together with {label} = {base.value:.3g}."
            )
    return warnings
