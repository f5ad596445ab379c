"""How the coefficients move when a setting does."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hydrodask.model.equation import Entry, Equation
from hydrodask.regression.uncertainty import FIRM
from hydrodask.terms.space import Space

# A coefficient that changes by this share of itself is another coefficient.
MOVED = 0.2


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
        > max(MOVED * abs(entry.coefficient), FIRM * max(entry.stderr or 0, other.stderr or 0))
        for other in refitted.entries
        if other.term == entry.term
    )
