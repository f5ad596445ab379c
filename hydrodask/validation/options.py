"""The user's options for validation, checked without any data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from hydrodask.arguments import whole_number
from hydrodask.errors import InputError

# Amplitudes and the wavelength are bounded for every model. The other statistics depend on the
# kind of pattern, so they are shown, and bind only when the user gives them a tolerance.
TOLERANCES = (
    {
        "mean": 0.25,
        "std": 0.15,
        "rms": 0.25,
        "wavelength": 0.15,
        "forecast": 1.0,
        "trajectory": 0.1,
    }
    | dict.fromkeys(
        (
            "spectrum",
            "frequency",
            "distribution",
            "minimum",
            "peaks",
            "spacing",
            "flow",
            "rotation",
        ),
        math.inf,
    )
    | {"lasting": math.inf, "r2": math.inf}
)
SOLVERS = ("auto", "builtin", "dedalus")


@dataclass(frozen=True)
class Options:
    """`given` names the tolerances that the user set. Those bind as they stand."""

    tolerances: Mapping[str, float]
    given: frozenset[str]
    budget: int | None
    diffusivity: float
    confirm: bool
    seed: int
    solver: str
    ranks: int

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Options":
        given = _tolerances(settings.get("tolerances"))
        budget, seed, ranks = (
            settings.get("budget"),
            settings.get("seed", 0),
            settings.get("ranks", 1),
        )
        whole_number("the budget", 0 if budget is None else budget, least=0)
        whole_number("the seed", seed, least=0)
        whole_number("ranks", ranks, least=1)
        diffusivity, confirm = settings.get("diffusivity", 0.0), settings.get("confirm", True)
        if not (isinstance(diffusivity, Real) and 0 <= float(diffusivity) < math.inf):
            raise InputError(f"The diffusivity is {diffusivity!r}. Give a finite number from 0.")
        if not isinstance(confirm, bool):
            raise InputError(f"The option confirm is {confirm!r}. Give true or false.")
        if (solver := settings.get("solver", "auto")) not in SOLVERS:
            raise InputError(f"There is no solver {solver!r}. Choose from {', '.join(SOLVERS)}.")
        tolerances = TOLERANCES | given
        return cls(
            tolerances, frozenset(given), budget, float(diffusivity), confirm, seed, solver, ranks
        )


def _tolerances(given: Mapping[str, float] | None) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"Tolerances are names with numbers, like {{'std': 0.2}}, not {given!r}.")
    for name, value in (given or {}).items():
        if name not in TOLERANCES:
            known = ", ".join(TOLERANCES)
            raise InputError(f"There is no tolerance {name!r}. Choose from {known}.")
        if isinstance(value, bool) or not isinstance(value, Real) or not value >= 0:
            raise InputError(
                f"The tolerance for {name} is {value!r}. Give a number from 0, or inf to waive it."
            )
    return {name: float(value) for name, value in (given or {}).items()}
