"""The seam between estimators and the verdict.

An estimator is a function from a `Question` to a list of `Estimate`s. If the data do not suit it,
it raises `Unsuited`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from hydrodask.errors import InputError
from hydrodask.estimates.frames import Frames
from hydrodask.estimates.split import Split
from hydrodask.model.model import Model
from hydrodask.storage.particles import ParticleStore

Grade = Literal["validated", "approximate", "none"]


class Unsuited(InputError):
    """An estimator cannot work on these data. The message says why, and what to record instead."""


@dataclass(frozen=True)
class Question:
    """The runs of one experiment, and what the user asked for.

    `frames` are the fields of each run, and `particles` what they were made from, if anything.
    `settings` holds only what the user gave, under the names of `learn`. `deadline` is a time on
    the clock of `time.time` after which no further work should be started.
    """

    frames: tuple[Frames, ...]
    particles: tuple[ParticleStore, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    deadline: float = float("inf")

    @property
    def seed(self) -> int:
        return int(self.settings.get("seed", 0))

    @property
    def split(self) -> Split:
        return Split.choose(self.frames, self.settings.get("window"))


@dataclass(frozen=True)
class Check:
    """One test on held-out data. `sentence` says what was found, with its figure.

    If it fails, the model's grade is at most `otherwise`.
    """

    name: str
    passed: bool
    sentence: str
    otherwise: Grade = "approximate"
    value: float | None = None
    limit: float | None = None


@dataclass(frozen=True)
class Rival:
    """Another law that the data cannot tell from the chosen one.

    It `differs` if the two would part on other patterns of the same size and range of values. Such
    a rival keeps a model from being validated.
    """

    model: Model
    differs: bool = True


@dataclass(frozen=True)
class Curve:
    """A law as a curve over its binned data, for the report."""

    title: str
    x_label: str
    y_label: str
    x: tuple[float, ...]
    measured: tuple[float, ...]
    error: tuple[float, ...]
    fitted: tuple[float, ...]


@dataclass(frozen=True)
class Estimate:
    """A model that has seen only `split.fit` of `frames`, and what its estimator learned of it.

    `refitted` has the same terms, fitted to all the data. It is the one that is published once
    `model` has its grade. `covariance` belongs to the published coefficients, in the order of the
    equations and their entries. The law is claimed for wavelengths above `shortest_wavelength`.
    The equations of `closure` only end a hierarchy of moments: they are judged by what they do to
    the other fields. An `unsmoothed` law holds for the particles' fields before any kernel. The
    terms of a `traced` one follow from effects on single particles, which its own checks test.
    """

    model: Model
    form: str
    frames: tuple[Frames, ...]
    split: Split
    checks: tuple[Check, ...] = ()
    rivals: tuple[Rival, ...] = ()
    refitted: Model | None = None
    covariance: np.ndarray | None = None
    shortest_wavelength: float | None = None
    closure: tuple[str, ...] = ()
    curves: tuple[Curve, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    unsmoothed: bool = False
    traced: bool = False

    @property
    def published(self) -> Model:
        return self.refitted or self.model


Estimator = Callable[[Question], list[Estimate]]
