"""The one verdict: grade every estimate on frames that it has not seen, and choose among them."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from hydrodask.comparison.baselines import DECAY, DIFFUSION
from hydrodask.comparison.significance import FAR_LESS
from hydrodask.estimates.estimate import Check, Estimate, Rival
from hydrodask.parallel import map_tasks, worker_slots
from hydrodask.simulation.dedalus import dedalus_available
from hydrodask.validation import acceptance, messages, noise, physical, skill
from hydrodask.validation.cases import GRADES, Case, Ground, leader
from hydrodask.validation.confirmation import Confirmation, confirm_model
from hydrodask.validation.forecasts import judged_fields, plan_chains, run_chain
from hydrodask.validation.long_run import MEMBERS, long_run
from hydrodask.validation.options import Options
from hydrodask.validation.results import Validation

_MODELS_PER_TASK = 4
# Held-out runs that a finalist is run through. These cost more than all its forecasts.
_LONG_RUNS = 3
# How many finalists Dedalus runs side by side.
_SHORT_LIST = 3


def judge(
    estimates: Sequence[Estimate],
    settings: Mapping[str, Any] | None = None,
    *,
    examine: Callable[[Estimate], tuple[Sequence[Check], Sequence[Rival]]] | None = None,
) -> Validation:
    """Grade the estimates, each on the held-out frames of its own split.

    `settings` are those of `learn`: tolerances, diffusivity, solver, ranks, confirm and seed.
    `examine` gives further checks and rivals. It is called only for the estimates that lead.
    """
    options = Options.of(settings or {})
    if not estimates:
        return messages.no_model("no estimator found an equation to test", options)
    cases = _open_cases([_with_diffusivity(each, options.diffusivity) for each in estimates])
    _check_posedness(cases)
    _forecast([case for case in cases if not case.failed], options)
    examined: list[Case] = []
    while (chosen := leader(cases)).ran and not (chosen.runs and chosen in examined):
        if chosen not in examined:
            examined.append(chosen)
            if examine and chosen.grade != "none":
                _add_checks(chosen, *examine(chosen.estimate))
        elif chosen.grade == "none" and any(case.runs for case in cases):
            break
        else:
            _run_finalists(_short_list(chosen, cases, options), options)
    validation = messages.conclude(cases, chosen, options)
    return _confirmed(validation, chosen, options) if options.confirm else validation


def unjudged(estimate: Estimate, settings: Mapping[str, Any] | None = None) -> Validation:
    """An estimate as a result that claims nothing, for when validation is switched off."""
    options = Options.of(settings or {})
    return messages.untested(_with_diffusivity(estimate, options.diffusivity), options)


def is_better(later: Validation, earlier: Validation) -> bool:
    """Whether one verdict should replace another, though they may be about different fields.

    The grade decides. Below validated, so does the field that each forecasts worst: its error
    must be far less, or beat persistence where the other's does not.
    """
    if later.grade != earlier.grade:
        return GRADES.index(later.grade) < GRADES.index(earlier.grade)
    if later.trial is None or earlier.trial is None:
        return later.trial is not None
    ours, theirs = (skill.worst_ratio(each.checks) for each in (later, earlier))
    return not later.best and (ours < FAR_LESS * theirs or ours < 1 <= theirs)


def _short_list(chosen: Case, cases: Sequence[Case], options: Options) -> list[Case]:
    """The leader alone, or with the next ones beside it if Dedalus, which is slow, runs them."""
    finalists = [chosen]
    rest = [case for case in cases if case.grade != "none" and not case.runs and case is not chosen]
    while options.solver == "dedalus" and rest and len(finalists) < _SHORT_LIST:
        finalists.append(leader(rest))
        rest.remove(finalists[-1])
    return finalists


def _confirmed(validation: Validation, case: Case, options: Options) -> Validation:
    if not validation.best:
        return validation
    if not dedalus_available():
        validation.notes.append(
            "Dedalus is not installed, so only the built-in solver ran this model."
        )
        return validation
    found = case.confirmation or _run("confirm", [_confirming(case, options)])[0]
    (validation.warnings if found.agrees is False else validation.notes).append(found.message)
    return replace(validation, confirmation=found)


def _confirming(case: Case, options: Options) -> Callable[[], Confirmation]:
    return partial(
        confirm_model, case.estimate, case.ground.views, case.ground.survey, options.ranks
    )


def _can_confirm_early(case: Case, options: Options) -> bool:
    """A long run is one task, so another core would wait for it. Dedalus can use that time.

    Outside a plain box it is too slow to be spent on a model that may yet fail.
    """
    spare = worker_slots() > 1 and options.ranks == 1 and options.solver != "dedalus"
    quick = all(view.frames.domain.is_plain for view in case.ground.views)
    return spare and quick and options.confirm and case.grade == "validated" and dedalus_available()


def _add_checks(case: Case, checks: Sequence[Check], rivals: Sequence[Rival]) -> None:
    case.rivals += rivals
    case.checks += [messages.rivals_check(rivals), *checks] if rivals else checks


def _with_diffusivity(estimate: Estimate, diffusivity: float) -> Estimate:
    if not diffusivity:
        return estimate
    model, published = (
        each.replace(info=each.info | {"diffusivity": diffusivity})
        for each in (estimate.model, estimate.published)
    )
    return replace(estimate, model=model, refitted=published)


def _open_cases(estimates: Sequence[Estimate]) -> list[Case]:
    firsts = {_ground_key(each): each for each in reversed(estimates)}
    jobs = [partial(Ground.of, each) for each in firsts.values()]
    grounds = dict(zip(firsts, _run("survey data", jobs), strict=True))
    return [Case(each, grounds[_ground_key(each)], curves=list(each.curves)) for each in estimates]


def _ground_key(estimate: Estimate) -> Hashable:
    runs = tuple(
        (run.sigma, run.domain, *run.ranks, *map(len, run.nodes), getattr(run, "followed", False))
        for run in estimate.frames
    )
    return estimate.split, estimate.shortest_wavelength, tuple(estimate.model.orders), runs


def _check_posedness(cases: Sequence[Case]) -> None:
    jobs = [partial(physical.posedness, case.estimate, case.ground.survey) for case in cases]
    for case, (check, stability) in zip(cases, _run("analyse stability", jobs), strict=True):
        case.stability = stability
        if check:
            case.checks.append(check)


def _forecast(cases: Sequence[Case], options: Options) -> None:
    jobs, owners = [], []
    for ground in dict.fromkeys(case.ground for case in cases):
        own = [case for case in cases if case.ground is ground]
        for chain in plan_chains(own[0].estimate.frames, own[0].estimate.split, ground.survey):
            for first in range(0, len(own), _MODELS_PER_TASK):
                owners.append(own[first : first + _MODELS_PER_TASK])
                estimates = [case.estimate for case in owners[-1]]
                view = ground.views[chain.run]
                jobs.append(partial(run_chain, chain, estimates, view, ground.survey))
    for batch, results in zip(owners, _run("forecast held-out frames", jobs), strict=True):
        for case, result in zip(batch, results, strict=True):
            case.forecasts.add(result)
    for case in cases:
        _check_forecasts(case, options)


def _check_forecasts(case: Case, options: Options) -> None:
    estimate, found, survey = case.estimate, case.forecasts, case.ground.survey
    if found.failure:
        case.checks.append(Check("forecast", False, found.failure, "none"))
        return
    names = [name for name in judged_fields(estimate) if name in found.outcomes]
    if len(names) < len(judged_fields(estimate)):
        sentence = "No held-out frames are left to test it on. Record more frames, or another run."
        case.checks.append(Check("forecast", False, sentence, "none"))
        return
    changing = [name for name in names if not skill.is_still(found, name, survey)]
    if not changing:
        sentence = "The held-out frames do not change, so they cannot test a law."
        case.checks.append(Check("forecast", False, sentence, "none"))
    for name in changing:
        for key, check in skill.skill_checks(estimate.model, name, found):
            tied = key in (DECAY, DIFFUSION) and not check.passed and check.otherwise != "none"
            if tied and estimate.traced:
                # Steps of particles part the two far better than their noisy fields can.
                sentence = f"{check.sentence} Held-out tracks decide between the two."
                check = replace(check, passed=True, sentence=sentence)
            elif tied:
                case.rivals.append(skill.empty_rival(estimate.model, name, key, survey))
            case.checks.append(check)
        case.checks += physical.physical_checks(name, found, case.ground, options)
    if estimate.rivals:
        _add_checks(case, (), estimate.rivals)
    case.checks += [skill.leftover_check(estimate, name, found) for name in changing]
    if (most := options.tolerances["forecast"]) < math.inf:
        case.checks += [skill.longest_check(name, found, most) for name in changing]
    case.checks += estimate.checks


def _run_finalists(cases: Sequence[Case], options: Options) -> None:
    """The costly checks: a run through the whole record, and the statistics of the noise."""
    jobs: dict[tuple[Case, str, int], Callable[[], Any]] = {}
    for case in cases:
        estimate, views, survey = case.estimate, case.ground.views, case.ground.survey
        held_out = list(dict.fromkeys(stretch.run for stretch in estimate.split.test))
        for run in held_out[:: math.ceil(len(held_out) / _LONG_RUNS)]:
            jobs[case, "long", run] = partial(
                long_run, run, 0, estimate, views[run], survey, options
            )
        if _can_confirm_early(case, options):
            jobs[case, "confirm", 0] = _confirming(case, options)
        # The statistics could not save a model that has failed, and cost most for such a one.
        stretches = noise.noisy_stretches(estimate) if case.grade != "none" else []
        for place, stretch in enumerate(stretches):
            shared = estimate, views[stretch.run], survey, options.seed
            jobs[case, "noise", place] = partial(noise.sample, stretch, *shared)
    results = dict(zip(jobs, _run("run finalists", list(jobs.values())), strict=True))
    for case in cases:
        case.confirmation = results.get((case, "confirm", 0))
        case.runs, samples = (
            [result for key, result in results.items() if key[:2] == (case, kind)]
            for kind in ("long", "noise")
        )
        for check, curve in noise.noise_checks(samples) if samples else ():
            case.checks.append(check)
            case.curves += [curve] if curve and curve.x else []
        _check_long_runs(case, options)


def _check_long_runs(case: Case, options: Options) -> None:
    estimate, survey = case.estimate, case.ground.survey
    for run in (each for each in case.runs if not each.failure):
        shared = estimate, case.ground.views[run.run], survey, options
        found = acceptance.compare([run], *shared)
        missed = {each.name for each in found if each.passed is False}
        # The recording is one draw. Before a miss costs the grade, see how far draws scatter.
        if case.grade == "validated" and missed and missed.isdisjoint(options.given):
            jobs = [partial(long_run, run.run, member, *shared) for member in range(1, MEMBERS)]
            others = [each for each in _run("repeat long run", jobs) if not each.failure]
            found = acceptance.compare([run, *others], *shared)
        case.statistics += found
    case.checks += acceptance.long_run_checks(case.runs, case.statistics, options)


def _run(stage: str, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    return map_tasks(stage, _call, jobs)


def _call(job: Callable[[], Any]) -> Any:
    return job()
