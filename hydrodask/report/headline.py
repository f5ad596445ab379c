"""Which equations the report leads with, and what may be claimed for them."""

import math
from dataclasses import dataclass

from hydrodask.model.equation import Equation
from hydrodask.model.model import Model
from hydrodask.model.units import coefficient_unit
from hydrodask.regression.candidates import Candidate, Candidates
from hydrodask.terms.expression import Term
from hydrodask.validation.results import Validation
from hydrodask.validation.trials import Trial

ACCEPTED, REJECTED, UNVALIDATED, NOTHING = "accepted", "rejected", "unvalidated", "nothing"
# Below this R², an equation is flagged wherever it is shown.
LITTLE = 0.3
_LEADING = 6


@dataclass(frozen=True)
class Headline:
    """`equations` may lack some fields. `trial` is their simulation, if they had one."""

    status: str
    equations: dict[str, Equation]
    trial: Trial | None
    candidates: Candidates

    @classmethod
    def of(cls, candidates: Candidates, validation: Validation | None) -> "Headline":
        if candidates.obstacle:
            return cls(NOTHING, {}, None, candidates)
        if validation and (trial := validation.trial):
            status = ACCEPTED if validation.best else REJECTED
            return cls(status, dict(trial.model.equations), trial, candidates)
        return cls(UNVALIDATED, dict(candidates.preferred), None, candidates)

    @property
    def stamp(self) -> str:
        """What stands beside the equations wherever they are shown."""
        return {ACCEPTED: "validated", REJECTED: "rejected"}.get(self.status, "not validated")

    @property
    def model(self) -> Model | None:
        if self.trial:
            return self.trial.model
        whole = self.equations.keys() == self.candidates.equations.keys()
        return self.candidates.model() if whole else None

    @property
    def calibrated(self) -> bool:
        entries = (entry for each in self.equations.values() for entry in each.entries)
        return any(entry.regressed is not None for entry in entries)

    @property
    def best_fits(self) -> dict[str, Equation]:
        """`equations`, and for a field that lacks one, the candidate that comes nearest."""
        return {
            name: self.equations.get(name) or max(each, key=lambda one: one.r2_held_out)
            for name, each in self.candidates.equations.items()
            if self.status != NOTHING and (each or name in self.equations)
        }

    def regression(self, name: str) -> Candidate | None:
        """The candidate that the equation was before calibration. One fitted in bounds has none."""
        values = {
            str(entry.term): entry.coefficient if entry.regressed is None else entry.regressed
            for entry in self.equations[name].entries
        }
        return next(
            (
                one
                for one in self.candidates[name]
                if one.coefficients.keys() == values.keys()
                and all(
                    math.isclose(one.coefficients[t], v, rel_tol=1e-6) for t, v in values.items()
                )
            ),
            None,
        )

    def leading(self, name: str) -> dict[int, Candidate]:
        """By index, the sparsest candidates, the preferred one and the one that was simulated."""
        used = self.trial.candidates.get(name) if self.trial else None
        return {
            index: one
            for index, one in enumerate(self.candidates[name])
            if index < _LEADING or index == used or one.preferred
        }

    def r2(self, name: str) -> float:
        """Of the coefficients as shown, calibrated or not."""
        return self.candidates.score(self.equations[name])

    def r2_held_out(self, name: str) -> float:
        """Of the regression. For a field without an equation, that of its best candidate."""
        if self.trial and name in self.trial.r2:
            return self.trial.r2[name]
        if isinstance(equation := self.equations.get(name), Candidate):
            return equation.r2_held_out
        return max((one.r2_held_out for one in self.candidates[name]), default=0.0)

    def unit(self, name: str, term: Term) -> str:
        info = self.candidates.info
        return coefficient_unit(
            name,
            term,
            info["field_units"],
            length_unit=info.get("length_unit", ""),
            time_unit=info.get("time_unit", ""),
        )
