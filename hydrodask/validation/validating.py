"""Simulate the candidates, and choose the sparsest model that behaves like the data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from hydrodask.errors import InputError
from hydrodask.parallel import map_tasks
from hydrodask.regression.candidates import Candidates
from hydrodask.simulation.dedalus import dedalus_available
from hydrodask.storage.fields import FieldStore, as_field_store
from hydrodask.validation import ranking, wording
from hydrodask.validation.bench import Attempt, Bench
from hydrodask.validation.confirmation import confirm_model
from hydrodask.validation.options import check_options
from hydrodask.validation.portraits import Portrait
from hydrodask.validation.record import Reference, observe, plan_record
from hydrodask.validation.results import Calibration, Shift, Validation
from hydrodask.validation.trials import CALIBRATED


def validate(
    candidates: Candidates,
    fields: xr.Dataset | Sequence[xr.Dataset],
    *,
    tolerances: Mapping[str, float] | None = None,
    budget: int | None = None,
    bounds: str | Sequence[str] = (),
    diffusivity: float = 0.0,
    confirm: bool = True,
    seed: int = 0,
) -> Validation:
    """Simulate every candidate from the data's first frame, and compare it with the data.

    Args:
        candidates: From `discover`.
        fields: The whole record that they were learned from, or the list of runs.
        tolerances: Changes to the allowed errors, by statistic, as in {"wavelength": 0.25}.
        budget: The most simulations that calibration may spend. With 0 there is none. By
            default 192, or fewer where simulations are costly.
        bounds: Limits on coefficients, each as "equation: term <= value" or with ">=".
        diffusivity: Added to every equation, for models that form shocks. The model keeps it.
        confirm: Check the chosen model with Dedalus, where that is installed.
        seed: For calibration's random search.
    """
    stores = _stores(candidates, fields)
    options = check_options(
        candidates.library,
        tolerances=tolerances,
        budget=budget,
        bounds=bounds,
        diffusivity=diffusivity,
        confirm=confirm,
        seed=seed,
    )
    limits = options.tolerances
    if obstacle := _obstacle(candidates, limits["r2"]):
        return Validation(wording.no_model(obstacle), ranking.RULE, limits)

    # Other runs than those of the fit were not learned from at all.
    windows = candidates.windows
    if len(windows) != len(stores):
        windows = [(-math.inf, -math.inf)] * len(stores)
    records = list(zip(stores, windows, strict=True))
    observed = map_tasks("measure data", _observe, records, tuple(candidates.space.ranks))
    coarse, fine = zip(*observed, strict=True)
    bench = Bench(candidates, coarse, fine, options)
    attempts = ranking.screen(bench)
    allowed = ranking.affordable(attempts) if budget is None else budget
    calibrated, spent = ranking.calibrate(bench, attempts, allowed)
    attempts, shown = ranking.choose(bench, attempts + calibrated)

    trials = tuple(attempt.trial for attempt in attempts)
    trial = None if shown is None else trials[shown]
    notes, warnings = wording.notes(fine, trial), wording.warnings(fine, trial, candidates)
    if budget is None and allowed < ranking.BUDGET:
        notes.append(
            f"These simulations are costly, so calibration was allowed {allowed} of them, not "
            f"{ranking.BUDGET}. Give a budget to change that."
        )
    calibration = confirmation = None
    if shown is not None and trials[shown].origin == CALIBRATED:
        calibration = _calibration(attempts[shown], candidates)
        notes.append(wording.calibration_note(calibration))
    if options.confirm and trial and trial.accepted:
        if dedalus_available():
            [confirmation] = map_tasks("confirm", confirm_model, [trial.model], fine[0])
            (notes if confirmation.agrees else warnings).append(confirmation.message)
        else:
            notes.append("Dedalus is not installed, so only the built-in solver ran this model.")
    return Validation(
        verdict=wording.verdict(trials, trial),
        rule=ranking.RULE,
        tolerances=limits,
        trials=trials,
        shown=shown,
        data=map_tasks("film data", Portrait.of_data, fine[:1])[0],
        simulation=None if shown is None else attempts[shown].portrait,
        calibration=calibration,
        confirmation=confirmation,
        simulations=spent,
        notes=notes,
        warnings=warnings,
    )


def _stores(candidates: Candidates, fields: xr.Dataset | Sequence[xr.Dataset]) -> list[FieldStore]:
    datasets: list[Any] = list(fields) if isinstance(fields, list | tuple) else [fields]
    if not isinstance(candidates, Candidates) or not datasets:
        raise InputError(
            "Expected the candidates from hd.discover and then the fields that they came from, "
            "as in hd.validate(hd.discover(fields), fields)."
        )
    stores = [as_field_store(dataset) for dataset in datasets]
    space = candidates.space
    for store in stores:
        if store.domain.dimensions != space.dimensions or space.ranks.items() - store.ranks.items():
            raise InputError(
                f"The candidates are for {', '.join(space.ranks)} in {space.dimensions}D, but the "
                f"fields are {', '.join(store.ranks)} in {store.domain.dimensions}D, or of other "
                "ranks. Pass the fields that the candidates were learned from."
            )
    return stores


def _obstacle(candidates: Candidates, least_r2: float) -> str | None:
    if candidates.obstacle:
        return candidates.obstacle
    for name, each in candidates.equations.items():
        if not each:
            return f"the regression found no equation for {name}"
        if (r2 := max(one.r2_held_out for one in each)) < least_r2 < math.inf:
            return (
                f"no equation explains the change of {name}: the best held-out R² is {r2:.2g}, "
                f"and {least_r2:g} is needed"
            )
    return None


def _observe(
    record: tuple[FieldStore, tuple[float, float]], names: tuple[str, ...]
) -> tuple[Reference, Reference]:
    plan = plan_record(record[0], names, record[1])
    fine = observe(plan, plan.final_grid)
    return fine if plan.search_grid == plan.final_grid else observe(plan, plan.search_grid), fine


def _calibration(attempt: Attempt, candidates: Candidates) -> Calibration:
    equations = attempt.trial.model.equations
    shifts = (
        Shift(
            name,
            str(e.term),
            e.regressed,
            e.coefficient,
            e.stderr,
            (e.coefficient - e.regressed) / e.stderr,
        )
        for name, equation in equations.items()
        for e in equation.entries
        if e.regressed is not None and e.stderr
    )
    return Calibration(
        tuple(shifts),
        {name: candidates.score(each) for name, each in attempt.proposal.regressed.items()},
        {name: candidates.score(each) for name, each in equations.items()},
        tuple(dict.fromkeys(each.label for each in attempt.trial.statistics if each.fitted)),
    )
