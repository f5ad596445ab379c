"""Which equations the report leads with, and what may be claimed for them."""

from dataclasses import dataclass

from hydrodask.model.equation import Equation
from hydrodask.model.model import Model
from hydrodask.regression.candidates import Candidate, Candidates
from hydrodask.terms.expression import Term
from hydrodask.validation.results import Validation
from hydrodask.validation.trials import Trial

REJECTED, UNVALIDATED, NOTHING = "rejected", "unvalidated", "nothing"
_LEADING = 6


@dataclass(frozen=True)
class Headline:
    """`model` may lack equations for some fields. `trial` is its judgement, if it had one.

    `candidates` are there only if the model descends from them, or if there is no other.
    """

    status: str
    model: Model | None
    trial: Trial | None
    candidates: Candidates | None

    @classmethod
    def of(
        cls, candidates: Candidates | None, validation: Validation | None, *, judged: bool = True
    ) -> "Headline":
        if validation and (trial := validation.trial):
            status = REJECTED if trial.grade == "none" else trial.grade
            return cls(status if judged else UNVALIDATED, trial.model, trial, candidates)
        if candidates is None or candidates.obstacle:
            return cls(NOTHING, None, None, candidates)
        preferred = dict(candidates.preferred)
        model = (
            Model(preferred, fields=candidates.space, info=candidates.info) if preferred else None
        )
        return cls(UNVALIDATED, model, None, candidates)

    @property
    def stamp(self) -> str:
        """What stands beside the equations wherever they are shown."""
        return "not validated" if self.status in (UNVALIDATED, NOTHING) else self.status

    @property
    def equations(self) -> dict[str, Equation]:
        return self.model.all_equations if self.model else {}

    @property
    def lacking(self) -> list[str]:
        """The fields for which the regression prefers no equation."""
        if self.trial or not self.candidates:
            return []
        return [name for name in self.candidates.equations if name not in self.equations]

    @property
    def calibrated(self) -> bool:
        entries = (entry for each in self.equations.values() for entry in each.entries)
        return any(entry.regressed is not None for entry in entries)

    @property
    def regressed(self) -> dict[str, Equation]:
        """The equations that lie within the candidates' library, and so can be scored on it."""
        library = self.candidates.library.equations if self.candidates else {}
        return {
            name: equation
            for name, equation in self.equations.items()
            if name in library
            and equation.order == 1
            and not (self.model and name in self.model.incompressible)
            and all(entry.term in library[name] for entry in equation.entries)
        }

    @property
    def best_fits(self) -> dict[str, Equation]:
        """`regressed`, and for a field that lacks an equation, the nearest candidate."""
        if self.status == NOTHING or not self.candidates:
            return {}
        nearest = {
            name: max(self.candidates[name], key=lambda one: one.r2_held_out)
            for name in self.lacking
            if self.candidates[name]
        }
        return self.regressed | nearest

    def regression(self, name: str) -> Candidate | None:
        """The candidate with the same terms as this field's equation."""
        if not self.candidates or name not in self.regressed:
            return None
        terms = self.equations[name].coefficients.keys()
        return next(
            (one for one in self.candidates[name] if one.coefficients.keys() == terms), None
        )

    def leading(self, name: str) -> dict[int, Candidate]:
        """By index, the sparsest candidates, the preferred one and the one that is shown."""
        shown = self.regression(name)
        return {
            index: one
            for index, one in enumerate(self.candidates[name] if self.candidates else ())
            if index < _LEADING or one is shown or one.preferred
        }

    def r2(self, name: str) -> float | None:
        """Of the coefficients as shown, calibrated or not."""
        if self.candidates and name in self.regressed:
            return self.candidates.score(self.equations[name])
        return None

    def r2_held_out(self, name: str) -> float | None:
        """Of the regression. For a field without an equation, that of its best candidate."""
        if self.candidates and name in self.lacking:
            return max((one.r2_held_out for one in self.candidates[name]), default=0.0)
        regression = self.regression(name)
        return regression.r2_held_out if regression else None

    def unit(self, name: str, term: Term) -> str:
        return self.model.unit(name, term) if self.model else ""
