"""Put models on trial, one task each: screen, simulate, judge."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from hydrodask.model.model import Model
from hydrodask.model.stability import analyse
from hydrodask.parallel import map_tasks
from hydrodask.regression.candidates import Candidate, Candidates
from hydrodask.terms.matching import are_equal
from hydrodask.terms.parser import parse
from hydrodask.validation.calibration import Target, fitted_statistics, misfits, shortfall
from hydrodask.validation.judging import judge
from hydrodask.validation.options import Options
from hydrodask.validation.portraits import Portrait
from hydrodask.validation.proposals import Proposal
from hydrodask.validation.record import Reference
from hydrodask.validation.running import measure
from hydrodask.validation.trials import ILL_POSED, UNEXPLAINED, Trial


@dataclass(frozen=True)
class Attempt:
    """A trial, with what it was made from.

    `misfit` is the squared distance from its `targets`, and `work` counts steps times nodes.
    """

    proposal: Proposal
    trial: Trial
    targets: Sequence[Target] = ()
    misfit: float = math.inf
    portrait: Portrait | None = None
    work: int = 0


@dataclass(frozen=True)
class Bench:
    """Each record on the coarse grid of the search, and on its own grid for final runs."""

    candidates: Candidates
    coarse: Sequence[Reference]
    fine: Sequence[Reference]
    options: Options

    def model(self, equations: Mapping[str, Candidate]) -> Model:
        model = self.candidates.model(equations).in_space(self.candidates.space)
        if not self.options.diffusivity:
            return model
        info = model.info | {"diffusivity": self.options.diffusivity}
        return Model(model.equations, fields=model.space, info=info)

    def prepare(self, proposal: Proposal) -> Attempt:
        """An attempt that has not been run yet."""
        model = self.model(proposal.equations)
        r2 = {name: each.r2_held_out for name, each in proposal.equations.items()}
        return Attempt(
            proposal, Trial(proposal.label, model, proposal.origin, proposal.indices, r2)
        )

    def run(self, stage: str, attempts: Sequence[Attempt], *, final: bool = False) -> list[Attempt]:
        references = self.fine if final else self.coarse
        return map_tasks(stage, _run, attempts, references, self.options.tolerances, final)


def _run(
    attempt: Attempt, references: Sequence[Reference], tolerances: Mapping[str, float], final: bool
) -> Attempt:
    trial, targets = attempt.trial, attempt.targets
    name, r2 = min(trial.r2.items(), key=lambda item: item[1])
    if r2 < tolerances["r2"] < math.inf:
        reason = f"explains almost none of the change of {name} (held-out R² {r2:.2g})"
        return replace(attempt, trial=replace(trial, outcome=UNEXPLAINED, reason=reason))
    shortest = float(references[0].lattice.wavenumber.max())
    stability = analyse(_with_diffusion(trial.model), max_wavenumber=shortest)
    trial = replace(trial, stability=stability.to_json(), final=final)
    if not stability.well_posed:
        return replace(attempt, trial=replace(trial, outcome=ILL_POSED, reason=stability.reason))
    measurements = []
    for reference in references:
        measurements.append(measure(trial.model, reference, final=final))
        if measurements[-1].failure:
            break
    trial = judge(trial, measurements, references, tolerances, fitted_statistics(targets))
    misfit = math.inf
    if final and not measurements[-1].failure:
        misfit = float((shortfall(targets, misfits(targets, measurements)) ** 2).sum())
    portrait = Portrait.of_simulation(references[0], measurements[0]) if final else None
    work = sum(
        m.steps * r.lattice.wavenumber.size for m, r in zip(measurements, references, strict=False)
    )
    return Attempt(attempt.proposal, trial, targets, misfit, portrait, work)


def _with_diffusion(model: Model) -> Model:
    """The equations that the solver really integrates."""
    changes = {}
    for name, equation in model.equations.items() if model.info.get("diffusivity") else ():
        term = parse(f"lap({name})", model.space)
        own = sum(e.coefficient for e in equation.entries if are_equal(e.term, term, model.space))
        changes[name] = {term: own + model.info["diffusivity"]}
    return model.with_coefficients(changes)
