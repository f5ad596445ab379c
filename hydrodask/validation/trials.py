"""What became of one model, statistic by statistic."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from hydrodask.model.model import Model

ACCEPTED = "accepted"
REJECTED = "rejected"
BLEW_UP = "blew up"
ILL_POSED = "ill-posed"
UNEXPLAINED = "unexplained"

CANDIDATE, NEIGHBOUR, CALIBRATED = "candidate", "neighbour", "calibrated"

_LABELS = {
    "mean": "mean of {}",
    "std": "std of {}",
    "rms": "rms of |{}|",
    "wavelength": "wavelength of {}",
    "spectrum": "spatial spectrum of {}",
    "frequency": "temporal spectrum of {}",
    "distribution": "distribution of {}",
    "minimum": "minimum of {}",
    "peaks": "number of peaks of {}",
    "spacing": "spacing of peaks of {}",
    "flow": "mean flow of {}",
    "rotation": "rotation of {}",
    "forecast": "short forecast of {}",
    "trajectory": "whole-record forecast of {}",
    "lasting": "std of {} after twice the record",
}


@dataclass(frozen=True)
class Statistic:
    """One comparison. It passes if `error` is at most `tolerance`; with none it is only shown.

    `data` and `model` are None where the error is a distance between curves. For a forecast they
    are the rms errors of persistence and of the model. A `fitted` statistic was a target of
    calibration, so its agreement is no evidence. `run` counts the records from 0.
    """

    name: str
    field: str
    data: float | None
    model: float | None
    error: float
    tolerance: float | None
    fitted: bool = False
    run: int = 0

    @property
    def label(self) -> str:
        return _LABELS[self.name].format(self.field)

    @property
    def passed(self) -> bool | None:
        return None if self.tolerance is None else self.error <= self.tolerance

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"label": self.label, "passed": self.passed}


@dataclass(frozen=True)
class Trial:
    """One model and its fate.

    `candidates` has, per field, the index of the candidate that the equation is or descends from,
    and `r2` its held-out R². `solver` is None if it was never simulated. A `final` trial ran on
    the data's grid for twice the record. `distance` is the rms of error over tolerance, and None
    without statistics. `stability` is that of the homogeneous state.
    """

    label: str
    model: Model
    origin: str
    candidates: Mapping[str, int]
    r2: Mapping[str, float]
    stability: Mapping[str, Any] = field(default_factory=dict)
    outcome: str = REJECTED
    reason: str = ""
    solver: str | None = None
    grid: tuple[int, ...] = ()
    end_time: float | None = None
    final: bool = False
    statistics: tuple[Statistic, ...] = ()
    distance: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def complexity(self) -> int:
        return sum(len(equation.entries) for equation in self.model.equations.values())

    @property
    def accepted(self) -> bool:
        return self.outcome == ACCEPTED

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
            "complexity": self.complexity,
            "model": self.model.to_json(),
            "statistics": [statistic.to_json() for statistic in self.statistics],
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Trial":
        statistics = (Statistic(**own_keys(Statistic, each)) for each in data["statistics"])
        rebuilt: dict[str, Any] = {
            "model": Model.from_json(data["model"]),
            "statistics": tuple(statistics),
            "grid": tuple(data["grid"]),
            "warnings": tuple(data["warnings"]),
        }
        return cls(**own_keys(cls, data) | rebuilt)


def own_keys(kind: Any, data: Mapping[str, Any]) -> dict[str, Any]:
    """JSON less the keys that a dataclass derives for itself."""
    return {key: data[key] for key in kind.__dataclass_fields__ if key in data}
