"""How the coefficients move when a setting does."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.errors import InputError
from hydrodask.model.equation import Entry, Equation
from hydrodask.parallel import map_tasks
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.discovery import discover
from hydrodask.storage.deleting import delete_store
from hydrodask.storage.fields import FieldStore, as_field_store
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
    store = as_field_store(fields)
    first, last = np.searchsorted(store.time, candidates.window).clip(max=len(store.time) - 1)
    last = min(last, first + _MOST_FRAMES)
    used = {"cutoff": candidates.cutoff, **({"sigma": store.attrs["sigma"]} if regrain else {})}
    changes = [(name, factor, factor * used[name]) for name in used for factor in _FACTORS[name]]
    baseline, *fits = map_tasks(
        "vary settings",
        _refit,
        [{}, *({name: value} for name, _, value in changes)],
        store,
        regrain,
        slice(max(first - _MARGIN_FRAMES, 0), last + _MARGIN_FRAMES),
        {
            "library": library,
            "window": store.time[[first, last]],
            "cutoff": candidates.cutoff,
            "weak": weak,
        },
    )
    if baseline is None:
        return []
    variations = [Variation(name, 1.0, value, baseline) for name, value in used.items()]
    variations += [
        Variation(*change, fit) for change, fit in zip(changes, fits, strict=True) if fit
    ]
    return sorted(variations, key=lambda each: (each.setting, each.factor))


def _refit(
    change: dict[str, float],
    store: FieldStore,
    regrain: Callable[[float, slice], xr.Dataset] | None,
    frames: slice,
    options: dict[str, Any],
) -> dict[str, Equation] | None:
    """None if the changed setting does not suit the box or the record."""
    with ExitStack() as stack, suppress(InputError):
        if regrain and "sigma" in change:
            store = as_field_store(regrain(change["sigma"], frames))
            stack.callback(delete_store, store.path)
        cutoff = change.get("cutoff", options["cutoff"])
        found = discover(store.dataset(), **{**options, "cutoff": cutoff})
        return {name: found.refit(name, terms) for name, terms in found.library.equations.items()}
    return None


def sensitive_terms(variations: list[Variation]) -> list[str]:
    """Warnings for coefficients that move by over a fifth and over three standard errors."""
    warnings = []
    for base in (each for each in variations if each.factor == 1):
        moved = [
            f"{entry.term} (for {name})"
            for name, equation in base.equations.items()
            for entry in equation.entries
            if any(
                _has_moved(entry, other.equations[name])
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


def _has_moved(entry: Entry, refitted: Equation) -> bool:
    return any(
        abs(other.coefficient - entry.coefficient)
        > max(0.2 * abs(entry.coefficient), 3 * max(entry.stderr or 0, other.stderr or 0))
        for other in refitted.entries
        if other.term == entry.term
    )
