"""What `learn` and `fit` return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import xarray as xr

from hydrodask.errors import InputError
from hydrodask.estimates.estimate import Grade, Rival
from hydrodask.fitting.parameters import Parameters
from hydrodask.model.model import Model
from hydrodask.pipeline.search import Search
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.sensitivity import Variation
from hydrodask.validation.results import Validation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`fields` are the first run's. `validation` and `search` are None if nothing was judged.

    `candidates` are those of `discover`, or None where it was not run or cannot work.
    `provenance` is result.json. `variations` are refits at other kernel widths and cut-offs.
    """

    out: str
    fields: xr.Dataset
    candidates: Candidates | None
    validation: Validation | None
    search: Search | None
    provenance: dict[str, Any]
    variations: list[Variation] = field(default_factory=list)
    report: str | None = None

    @property
    def grade(self) -> Grade | None:
        """None if validation was switched off."""
        judged = self.provenance["settings"].get("validate", True)
        return self.validation.grade if self.validation and judged else None

    @property
    def model(self) -> Model | None:
        """The validated model, if one passed."""
        return self.closest if self.grade == "validated" else None

    @property
    def closest(self) -> Model | None:
        """The chosen model, whatever its grade."""
        return self.validation.closest if self.validation else None

    @property
    def verdict(self) -> str:
        if self.validation and self.grade:
            sentence = self.validation.verdict
        elif self.closest:
            sentence = "Not validated: this model has not been simulated."
        elif self.validation:
            sentence = self.validation.verdict
        elif self.candidates and self.candidates.obstacle:
            sentence = f"No model, because {self.candidates.obstacle}."
        else:
            sentence = "Not validated: no candidate has been simulated."
        if self.search and self.search.timed_out:
            sentence += (
                " The time limit stopped the search, so this is only the best so far. Run the same "
                "command again to go on."
            )
        return sentence

    @property
    def parameters(self) -> Parameters | None:
        """The named unknowns of a fitted model, with their errors and correlations."""
        saved = self.closest.info.get("parameters") if self.closest else None
        return Parameters.from_json(saved) if saved and saved["names"] else None

    @property
    def rivals(self) -> tuple[Rival, ...]:
        return self.validation.rivals if self.validation else ()

    @property
    def advice(self) -> tuple[str, ...]:
        """What to record or try, for a better grade."""
        return self.search.advice if self.search else ()

    @property
    def warnings(self) -> list[str]:
        return list(self.provenance.get("warnings", ()))

    @property
    def notes(self) -> list[str]:
        """How the data were read, and each automatic choice."""
        return list(self.provenance.get("notes", ()))

    @property
    def command(self) -> str:
        """The command that gives this result directly. Empty for data given in Python."""
        return self.provenance.get("repeat", "")

    @property
    def why(self) -> str:
        """Why this form won, if there was a choice."""
        search = self.search
        if not search or len(search.tried) < 2 or self.grade in (None, "none"):
            return ""
        if self.grade == "validated":
            return f"The {search.form} form won: its model passed every check on held-out data."
        return f"No model passed every check, and that of the {search.form} form came closest."

    @property
    def rests_on_candidates(self) -> bool:
        """Whether the candidates' estimator made the chosen model, or there is no other."""
        trial = self.validation.trial if self.validation else None
        own = "weak" if self.provenance["settings"].get("weak") else "smooth"
        return self.candidates is not None and (trial is None or trial.form == own)

    def to_pandas(self) -> "pd.DataFrame":
        """The chosen model's coefficients, with their errors, their units and its grade."""
        return self._chosen().to_pandas().assign(grade=self.grade or "not validated")

    def to_latex(self) -> str:
        """The same as a `tabular`."""
        from hydrodask.report.latex import model_table

        return model_table(self._chosen(), self.verdict)

    @property
    def simulated(self) -> bool:
        """Whether there are frames of the chosen model to draw beside the data."""
        return bool(self.validation and (self.validation.simulation or self.validation.forecast))

    def plot(self, field: str | None = None, **options: Any) -> "Figure":
        """A field or term of the data beside the chosen model's, with the options of `hd.plot`.

        If nothing was simulated: the data alone, or the candidates if no picture is asked for.
        """
        from hydrodask.report.figures import snapshots

        if self.validation and self.simulated:
            return snapshots(self.validation, field=field, **options)
        if self.candidates and field is None and options.keys() <= {"ax", "fig", "width"}:
            return self.candidates.plot(**options)
        return snapshots(self.fields, field=field, **options)

    def __repr__(self) -> str:
        return "\n".join(
            map(str, filter(None, [self.verdict, self._shown(), self.parameters, *self.advice]))
        )

    def _repr_markdown_(self) -> str:
        shown = self._shown()
        below = shown._repr_markdown_() if isinstance(shown, Candidates) else ""
        below = shown._repr_latex_() if isinstance(shown, Model) else below
        # Indented, since a fence could be closed by a user's text.
        lines = "\n".join([self.verdict, str(self.parameters or ""), *self.advice]).splitlines()
        return "".join(f"    {line}\n" for line in lines) + f"\n{below}"

    def _shown(self) -> Model | Candidates | None:
        rejected = self.closest is None or self.grade == "none"
        return self.candidates if rejected and self.candidates else self.closest

    def _chosen(self) -> Model:
        if self.closest is None:
            raise InputError(f"There is no model to make a table of. {self.verdict}")
        return self.closest
