"""The outcome of validation: enough for a report, with no further simulation."""

import hashlib
import html
import io
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hydrodask import plotting
from hydrodask.errors import InputError
from hydrodask.estimates.estimate import Check, Curve, Estimate, Grade, Rival
from hydrodask.estimates.split import Split
from hydrodask.model.model import Model
from hydrodask.storage import files
from hydrodask.validation.confirmation import Confirmation
from hydrodask.validation.plot_data import Portrait
from hydrodask.validation.trials import Score, Trial, own_keys

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

VALIDATION_FORMAT = "hydrodask-validation"
VALIDATION_VERSION = 1


@dataclass(frozen=True)
class Shift:
    """What calibration did to one coefficient. `errors` is the move in standard errors."""

    field: str
    term: str
    regressed: float
    calibrated: float
    stderr: float
    errors: float


@dataclass(frozen=True)
class Calibration:
    """`fitted` labels the statistics that were targets. The R² are per field, on the window."""

    shifts: tuple[Shift, ...]
    r2_regressed: Mapping[str, float]
    r2_calibrated: Mapping[str, float]
    fitted: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Every trial, and the choice among them.

    `shown` is the index of the chosen trial, or else of the closest, and None if nothing was
    simulated. All else is about that trial. `data` and `simulation` are the record and a run from
    its first frame; `held_out` and `forecast` are held-out frames and their forecast from the
    first of them. `covariance` is that of the coefficients, in the order of the equations.
    `simulations` counts the runs that calibration spent. `estimate` is not saved.
    """

    verdict: str
    rule: str
    tolerances: Mapping[str, float]
    trials: tuple[Trial, ...] = ()
    shown: int | None = None
    data: Portrait | None = None
    simulation: Portrait | None = None
    calibration: Calibration | None = None
    confirmation: Confirmation | None = None
    simulations: int = 0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    held_out: Portrait | None = None
    forecast: Portrait | None = None
    split: Split | None = None
    covariance: np.ndarray | None = None
    shortest_wavelength: float | None = None
    estimate: Estimate | None = None

    @property
    def grade(self) -> Grade:
        return self.trial.grade if self.trial else "none"

    @property
    def sentence(self) -> str:
        """The verdict: the grade, and what failed if anything did."""
        return self.verdict

    @property
    def checks(self) -> tuple[Check, ...]:
        return self.trial.checks if self.trial else ()

    @property
    def rivals(self) -> tuple[Rival, ...]:
        """The laws that the data cannot tell from the chosen one."""
        return self.trial.rivals if self.trial else ()

    @property
    def scores(self) -> tuple[Score, ...]:
        return self.trial.scores if self.trial else ()

    @property
    def curves(self) -> tuple[Curve, ...]:
        return self.trial.curves if self.trial else ()

    @property
    def trial(self) -> Trial | None:
        """The trial of the best model, or else of the closest."""
        return None if self.shown is None else self.trials[self.shown]

    @property
    def best(self) -> Model | None:
        """The chosen model if it is validated, or else None."""
        return self.trial.model if self.trial and self.trial.accepted else None

    @property
    def closest(self) -> Model | None:
        """The chosen model whatever its grade, or else the one that came nearest."""
        return self.trial.model if self.trial else None

    def to_json(self) -> dict[str, Any]:
        """Everything but the portraits. A waived tolerance is null."""
        document = {
            "format": VALIDATION_FORMAT,
            "version": VALIDATION_VERSION,
            "accepted": self.best is not None,
            "grade": self.grade,
            "rivals": [rival.model.to_json() for rival in self.rivals],
            "checks": [asdict(check) for check in self.checks],
            **{key: value for key, value in vars(self).items() if key not in _UNWRITTEN},
            "split": self.split and self.split.to_json(),
            "covariance": None if self.covariance is None else self.covariance.tolist(),
            "trials": [trial.to_json() for trial in self.trials],
            "calibration": self.calibration and asdict(self.calibration),
            "confirmation": self.confirmation and asdict(self.confirmation),
        }
        return dict(files.plain(document))

    def to_pandas(self) -> "pd.DataFrame":
        """One row a trial."""
        import pandas as pd

        columns = ["label", "origin", "complexity", "outcome", "reason", "distance", "solver"]
        columns += ["form", "grade"]
        rows = [[getattr(trial, key) for key in columns] for trial in self.trials]
        table = pd.DataFrame(rows, columns=columns).rename_axis("trial")
        return table.assign(chosen=(table.index == self.shown) & (self.best is not None))

    def plot(self, *, field: str | None = None, **options: Any) -> "Figure":
        """One field of the data (by default the first), above the best or closest model's."""
        return plotting.draw("snapshots", self, field=field, **options)

    def save(self, path: files.PathLike) -> None:
        """Write JSON to `path`, and the portraits beside it with the suffix .npz."""
        arrays: dict[str, Any] = {}
        for key in _PORTRAITS:
            if portrait := getattr(self, key):
                arrays |= portrait.to_arrays(key)
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        files.write_bytes(_arrays_path(path), buffer.getvalue())
        digest = hashlib.sha256(buffer.getvalue()).hexdigest()
        files.write_json(path, self.to_json() | {"arrays_sha256": digest})

    @classmethod
    def load(cls, path: files.PathLike) -> "Validation":
        document = files.read_json(path, format=VALIDATION_FORMAT, version=VALIDATION_VERSION)
        content = files.read_bytes(_arrays_path(path))
        if hashlib.sha256(content).hexdigest() != document.get("arrays_sha256"):
            raise InputError(f"{_arrays_path(path)} does not belong to {path}. Validate again.")
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                drawn: dict[str, Any] = {
                    key: Portrait.from_arrays(arrays, key) for key in _PORTRAITS
                }
            return cls(**own_keys(cls, document) | _rebuilt(document) | drawn)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged ({error!r}). Validate again.") from None

    def __str__(self) -> str:
        width = max((len(trial.label) for trial in self.trials), default=0)
        rows = [
            f"{'*' if index == self.shown else ' '} {trial.label:{width}}  "
            f"{trial.complexity:2d} terms  {trial.outcome:11}  {trial.reason}"
            for index, trial in enumerate(self.trials)
        ]
        return "\n".join([self.verdict, *rows])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        model = f"<pre>{html.escape(str(self.closest))}</pre>" if self.closest else ""
        table = self.to_pandas().drop(columns=["distance", "solver"]).to_html(escape=True)
        items = "".join(f"<li>{html.escape(text)}</li>" for text in (*self.warnings, *self.notes))
        return (
            f"<p><strong>{html.escape(self.verdict)}</strong></p>{model}"
            f"<p>{html.escape(self.rule)}</p>{table if self.trials else ''}<ul>{items}</ul>"
        )


_PORTRAITS = ("data", "simulation", "held_out", "forecast")
_UNWRITTEN = (*_PORTRAITS, "estimate")


def _arrays_path(path: files.PathLike) -> str:
    return os.fspath(path).removesuffix(".json") + ".npz"


def _rebuilt(document: Mapping[str, Any]) -> dict[str, Any]:
    calibration, confirmation = document["calibration"], document["confirmation"]
    if calibration:
        shifts = tuple(Shift(**each) for each in calibration["shifts"])
        parts = {"shifts": shifts, "fitted": tuple(calibration["fitted"])}
        calibration = Calibration(**calibration | parts)
    split, covariance = document.get("split"), document.get("covariance")
    return {
        "split": split and Split.from_json(split),
        "covariance": None if covariance is None else np.array(covariance, dtype=float),
        "tolerances": {k: np.inf if v is None else v for k, v in document["tolerances"].items()},
        "trials": tuple(map(Trial.from_json, document["trials"])),
        "calibration": calibration,
        "confirmation": confirmation and Confirmation(**confirmation),
    }
