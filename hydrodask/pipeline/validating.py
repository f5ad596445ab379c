"""`validate`: the verdict on a regression's candidates, or on a model from anywhere."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr

from hydrodask.errors import InputError
from hydrodask.estimates.estimate import Check, Estimate, Question, Rival, Unsuited
from hydrodask.estimates.frames import GridFrames
from hydrodask.estimates.split import SHORTEST_STRETCH, Split
from hydrodask.model.equation import Equation
from hydrodask.model.model import Model
from hydrodask.pipeline.calibration import calibrated
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.forms.from_candidates import estimates_of
from hydrodask.regression.forms.increments import check_steps
from hydrodask.storage.fields import as_field_store
from hydrodask.terms.library import Library
from hydrodask.terms.matching import are_equal
from hydrodask.terms.space import Space
from hydrodask.validation.messages import no_model
from hydrodask.validation.options import Options
from hydrodask.validation.results import Validation
from hydrodask.validation.verdict import judge

_FEWEST_FRAMES = 3


def validate(
    candidates: Candidates | Model,
    fields: xr.Dataset | Sequence[xr.Dataset],
    *,
    tolerances: Mapping[str, float] | None = None,
    budget: int | None = None,
    bounds: str | Sequence[str] = (),
    diffusivity: float = 0.0,
    confirm: bool = True,
    seed: int = 0,
    solver: str = "auto",
    ranks: int = 1,
) -> Validation:
    """Grade equations by how they forecast frames that they were not fitted to.

    Args:
        candidates: From `discover`; they are refitted without the held-out frames, and pruned.
            Or one `Model`, which is judged as it stands, on every frame.
        fields: The whole record, or a list of runs. A run that the candidates were not learned
            from is held out whole.
        tolerances: Allowed errors of the long run's statistics, as in {"wavelength": 0.25}.
        budget: The most simulations that calibration may spend. With 0 there is none.
        bounds: Limits on the candidates' coefficients, each as "equation: term <= value" or
            with ">=".
        diffusivity: Added to every equation, for models that form shocks. The model keeps it.
        confirm: Check a validated model with Dedalus, where that is installed.
        seed: For the noise of a stochastic model, and for calibration.
        solver: "dedalus" gives the finalists' long runs to Dedalus.
        ranks: MPI ranks for each run of Dedalus.

    Returns:
        The validation. Its `best` is there only if its `grade` is "validated"; `closest` is the
        chosen model whatever its grade.
    """
    settings = {
        "tolerances": tolerances,
        "budget": budget,
        "bounds": bounds,
        "diffusivity": diffusivity,
        "confirm": confirm,
        "seed": seed,
        "solver": solver,
        "ranks": ranks,
    }
    frames = _frames(candidates, fields)
    if not isinstance(candidates, Model):
        return judge_candidates(candidates, Question(frames, settings=settings))
    if bounds:
        raise InputError("A model is judged as it stands, so bounds do not apply. Use hd.fit.")
    return judge([_as_estimate(candidates, frames)], settings, examine=examine)


def judge_candidates(candidates: Candidates, question: Question) -> Validation:
    """The verdict on the smooth or the weak form. The question's frames are stored fields."""
    options = Options.of(question.settings)
    try:
        estimates = estimates_of(candidates, question)
    except Unsuited as obstacle:
        return no_model(str(obstacle), options)
    grade = partial(
        judge, settings=question.settings, examine=partial(_examine_in, candidates.library)
    )
    return calibrated(grade(estimates), candidates, question, grade)


def examine(estimate: Estimate) -> tuple[tuple[Check, ...], tuple[Rival, ...]]:
    """Whether each term earns its place, what a rich library adds, and the rivals."""
    checks, rivals = check_steps(estimate.model, estimate.frames, estimate.split, estimate.closure)
    if checks or max(len(run.time) for run in estimate.frames) >= 3 * SHORTEST_STRETCH:
        return checks, rivals
    sentence = (
        "The frames are too few to look for idle terms and for other laws that fit as well. "
        "hydrodask learn compares small laws on such data."
    )
    return (Check("power", False, sentence),), ()


def _examine_in(library: Library, estimate: Estimate) -> tuple[Sequence[Check], Sequence[Rival]]:
    """A library says which terms the user deems possible, so a rival beyond it is only named.

    A rival of one term is too plain to rule out that way.
    """

    def is_possible(equation: Equation) -> bool:
        offered = library.equations.get(equation.field, ())
        return len(equation.entries) == 1 or all(
            entry.term.fields <= set(library.space.ranks)
            and any(are_equal(entry.term, term, library.space) for term in offered)
            for entry in equation.entries
        )

    checks, rivals = examine(estimate)
    return checks, [
        Rival(each.model, each.differs and all(map(is_possible, each.model.equations.values())))
        for each in rivals
    ]


def _as_estimate(model: Model, frames: tuple[GridFrames, ...]) -> Estimate:
    info, first = model.info, frames[0]
    seen = [n for n, run in enumerate(frames, 1) if run.identity in info.get("fitted_runs", ())]
    which = "these fields" if len(frames) == 1 else f"run {', '.join(map(str, seen))}"
    warning = f"The model was fitted to {which}, so this is no test on unseen data."
    return Estimate(
        model.in_space(Space.from_ranks(first.domain.dimensions, first.ranks)),
        "given",
        frames,
        Split.unfitted(frames),
        shortest_wavelength=info.get("shortest_wavelength"),
        closure=tuple(info.get("closure", ())),
        warnings=(warning,) if seen else (),
    )


def _frames(equations: Any, fields: Any) -> tuple[GridFrames, ...]:
    datasets = list(fields) if isinstance(fields, list | tuple) else [fields]
    if not isinstance(equations, Candidates | Model) or not datasets:
        raise InputError(
            "Expected the candidates from hd.discover, or a Model, and then the fields, as in "
            "hd.validate(hd.discover(fields), fields)."
        )
    frames = tuple(GridFrames(as_field_store(dataset)) for dataset in datasets)
    space = equations.space
    if isinstance(equations, Model):
        needed = {name: space[name].rank for name in (*equations.equations, *equations.supplied)}
        subject = "The model is"
    else:
        needed, subject = space.ranks, "The candidates are"
    for run in frames:
        if run.domain.dimensions != space.dimensions or needed.items() - run.ranks.items():
            raise InputError(
                f"{subject} for {', '.join(needed)} in {space.dimensions}D, but the fields are "
                f"{', '.join(run.ranks)} in {run.domain.dimensions}D, or of other ranks. Pass "
                "fields of the same kind."
            )
        if len(run.time) < _FEWEST_FRAMES:
            raise InputError(
                f"The fields have {len(run.time)} frames, and validation needs {_FEWEST_FRAMES} or "
                "more. Pass the whole record."
            )
    return frames
