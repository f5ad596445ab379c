"""What `learn` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from hydrodask.model.model import Model
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.sensitivity import Variation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hydrodask.validation.results import Validation


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`fields` are the first run's. `validation` is None where it was switched off.

    `variations` are the report's refits at other kernel widths and cut-offs.
    """

    out: str
    fields: xr.Dataset
    candidates: Candidates
    validation: "Validation | None"
    warnings: list[str]
    variations: list[Variation]
    report: str | None

    @property
    def model(self) -> Model | None:
        """The validated model, if one passed."""
        return self.validation.best if self.validation else None

    @property
    def verdict(self) -> str:
        if self.validation:
            return self.validation.verdict
        if self.candidates.obstacle:
            return f"No model, because {self.candidates.obstacle}."
        return "Not validated: no candidate has been simulated."

    def plot(self) -> "Figure":
        """The data above the best or closest model, or the candidates if none was simulated."""
        simulated = self.validation if self.validation and self.validation.simulation else None
        return (simulated or self.candidates).plot()

    def __repr__(self) -> str:
        return f"{self.verdict}\n{self.model or self.candidates}"

    def _repr_markdown_(self) -> str:
        shown = self.model._repr_latex_() if self.model else self.candidates._repr_markdown_()
        return f"```text\n{self.verdict}\n```\n\n{shown}"
