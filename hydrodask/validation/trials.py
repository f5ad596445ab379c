"""What became of one model, statistic by statistic."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from math import nan
from typing import Any

from hydrodask.estimates.estimate import Check, Curve, Grade, Rival
from hydrodask.model.model import Model

ACCEPTED = "accepted"
APPROXIMATE = "approximate"
REJECTED = "rejected"
BLEW_UP = "blew up"
ILL_POSED = "ill-posed"

CANDIDATE, CALIBRATED = "candidate", "calibrated"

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
        return None if self.tolerance is None else bool(self.error <= self.tolerance)

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"label": self.label, "passed": self.passed}


@dataclass(frozen=True)
class Score:
    """Rms errors of forecasts of one field, `horizon` time units ahead, on held-out frames.

    `errors` has "model", "persistence", and each other explanation that it was compared with.
    """

    field: str
    horizon: float
    errors: Mapping[str, float]


@dataclass(frozen=True)
class Trial:
    """One model and its fate.

    `form` names the estimator. `candidates` has, per field, the index of the regression's
    candidate that the equation descends from, and `r2` its held-out R². `solver` is None if it was
    never simulated. A `final` trial had its long run. `distance` is the error of its forecasts
    over that of persistence. `stability` is that of the homogeneous state. `curves` are the
    estimator's laws over their data, and the statistics of a simulation over the recording's.
    """

    label: str
    model: Model
    origin: str = CANDIDATE
    candidates: Mapping[str, int] = field(default_factory=dict)
    r2: Mapping[str, float] = field(default_factory=dict)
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
    form: str = "smooth"
    checks: tuple[Check, ...] = ()
    rivals: tuple[Rival, ...] = ()
    scores: tuple[Score, ...] = ()
    curves: tuple[Curve, ...] = ()

    @property
    def grade(self) -> Grade:
        if self.outcome == ACCEPTED:
            return "validated"
        return "approximate" if self.outcome == APPROXIMATE else "none"

    @property
    def complexity(self) -> int:
        return sum(len(equation.entries) for equation in self.model.all_equations.values())

    @property
    def accepted(self) -> bool:
        return self.outcome == ACCEPTED

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
            "complexity": self.complexity,
            "model": self.model.to_json(),
            "statistics": [statistic.to_json() for statistic in self.statistics],
            "grade": self.grade,
            "checks": [asdict(check) for check in self.checks],
            "rivals": [
                {"model": rival.model.to_json(), "differs": rival.differs} for rival in self.rivals
            ],
            "scores": [asdict(score) for score in self.scores],
            "curves": [asdict(curve) for curve in self.curves],
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Trial":
        statistics = (Statistic(**own_keys(Statistic, each)) for each in data["statistics"])
        rebuilt: dict[str, Any] = {
            "model": Model.from_json(data["model"]),
            "statistics": tuple(statistics),
            "grid": tuple(data["grid"]),
            "warnings": tuple(data["warnings"]),
            "checks": tuple(Check(**each) for each in data.get("checks", ())),
            "rivals": tuple(
                Rival(Model.from_json(each["model"]), each["differs"])
                for each in data.get("rivals", ())
            ),
            "scores": tuple(Score(**each) for each in data.get("scores", ())),
            "curves": tuple(map(_curve, data.get("curves", ()))),
        }
        return cls(**own_keys(cls, data) | rebuilt)


def _curve(data: Mapping[str, Any]) -> Curve:
    parts: dict[str, Any] = {
        key: value if isinstance(value, str) else tuple(nan if v is None else v for v in value)
        for key, value in data.items()
    }
    return Curve(**parts)


def own_keys(kind: Any, data: Mapping[str, Any]) -> dict[str, Any]:
    """JSON less the keys that a dataclass derives for itself."""
    return {key: data[key] for key in kind.__dataclass_fields__ if key in data}
