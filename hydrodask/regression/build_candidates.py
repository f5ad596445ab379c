"""From moments to ranked candidates, with what the user should know about them."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from hydrodask.arguments import whole_number
from hydrodask.errors import InputError
from hydrodask.regression.candidates import Candidate, Candidates
from hydrodask.regression.evidence import Evidence
from hydrodask.regression.fit import CRITERIA, Fit, Problem
from hydrodask.regression.sensitivity import MOVED
from hydrodask.regression.stability_selection import IMPORTANCE, SUBSAMPLES, StabilityPath
from hydrodask.regression.uncertainty import FEWEST_BLOCKS
from hydrodask.terms.library import Library

RESAMPLINGS = ("blocks", "points")
CRITERION, RESAMPLING = CRITERIA[0], RESAMPLINGS[0]
# An equation that predicts less of the held-out rate than this is not to be read as a law.
LITTLE_EXPLAINED = 0.3
_MOST_SUBSAMPLES = 10_000
_MOST_PAIRS_NAMED = 4
# A fit may be a fragment of the next if it misses this share of what that one explains.
_FAR_MORE = 0.2


@dataclass(frozen=True)
class Selection:
    subsamples: int
    importance: float
    criterion: str
    resampling: str
    seed: int

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Selection":
        """From the settings of `learn`, with the defaults for those that are absent."""
        defaults = SUBSAMPLES, IMPORTANCE, CRITERION, RESAMPLING, 0
        return cls(*map(settings.get, cls.__dataclass_fields__, defaults))

    def __post_init__(self) -> None:
        for name, choices in (("criterion", CRITERIA), ("resampling", RESAMPLINGS)):
            if getattr(self, name) not in choices:
                raise InputError(
                    f"The {name} is {' or '.join(choices)}, not {getattr(self, name)!r}."
                )
        if whole_number("subsamples", self.subsamples, least=2) > _MOST_SUBSAMPLES:
            raise InputError(
                f"Give at most {_MOST_SUBSAMPLES:,} subsamples, not {self.subsamples:,}. That many "
                "already know each term's importance to half a percent."
            )
        if not (isinstance(self.importance, Real) and 0 < self.importance < 1):
            raise InputError(
                f"Give importance as a share between 0 and 1, not {self.importance!r}."
            )
        whole_number("the seed", self.seed, least=0)


def rank(evidence: Evidence, library: Library, selection: Selection) -> Candidates:
    remarks = evidence.remarks
    notes, warnings, obstacles = (
        list(remarks.notes),
        list(remarks.warnings),
        list(remarks.obstacles),
    )
    equations, problems, dependent = {}, {}, {}
    for name, terms in library.equations.items():
        moments = evidence.moments[name]
        if (moments.rows > 0).sum() < 2:
            raise InputError(
                f"Nearly every sample of {name} is masked or too sparse to use. Check the data and "
                "the window; for particles, try a larger --sigma."
            )
        problems[name] = Problem(
            moments,
            {terms.index(term): value for term, value in library.fixed[name].items()},
            evidence.rounding(library, name),
            pointwise=selection.resampling == "points",
            noise=evidence.noise.get(name),
        )
    found = Problem.paths(
        [*problems.values()], subsamples=selection.subsamples, seed=selection.seed
    )
    paths = dict(zip(problems, found, strict=True))
    for name, problem in problems.items():
        terms = library.equations[name]
        equations[name] = _candidates(
            name, library, problem, paths[name], selection, bool(obstacles)
        )
        dependent[name] = {
            str(terms[column]): [str(terms[other]) for other in others]
            for column, others in problem.dependent.items()
        }
        if not remarks.obstacles:
            warnings += _warnings(name, equations[name], problem, dependent[name])
    if selection.resampling == "points":
        warnings.append(
            "Rows were resampled one by one, as if they were independent. They are not, so these "
            "errors are several times too small. Do not publish them."
        )
    if not obstacles and not any(one.preferred for each in equations.values() for one in each):
        obstacles.append(
            "no equation predicts the rate of change in data that it was not fitted to"
        )
    obstacle = "; ".join(obstacles) or None
    return Candidates(
        equations, library, notes, warnings, obstacle, dependent, evidence, problems, paths
    )


def _candidates(
    name: str,
    library: Library,
    problem: Problem,
    path: StabilityPath,
    selection: Selection,
    hopeless: bool,
) -> tuple[Candidate, ...]:
    supports = path.supports(selection.importance)
    fits = [problem.fit(support) for support in supports or ([()] if problem.fixed else [])]
    if fits and not hopeless:
        found = problem.best_subset([min(fits, key=lambda fit: fit.bic).support])
        fits += [problem.fit(found)] if found and found not in supports else []
    fits.sort(key=lambda fit: (len(fit.support), -fit.r2))
    while len(fits) > 1 and _is_fragment(*fits[:2]):
        del fits[0]
    best = None if hopeless else problem.preferred(fits, selection.criterion)
    return tuple(
        Candidate.from_fit(
            name,
            library,
            problem,
            fit,
            importance=supports.get(fit.support),
            preferred=index == best,
            confusable=problem.confusable(fit) if index in (0, best) else (),
        )
        for index, fit in enumerate(fits)
    )


def _is_fragment(fit: Fit, following: Fit) -> bool:
    """Whether a fit lacks a term that balances its own, so that its coefficients mean nothing.

    The next fit then holds the same terms, explains far more, and gives them other coefficients.
    """
    fuller = dict(zip(following.support, following.coefficients, strict=True))
    return (
        set(fit.support) < set(fuller)
        and following.r2 - fit.r2 > _FAR_MORE * following.r2
        and any(
            abs(value - fuller[column]) > MOVED * abs(fuller[column])
            for column, value in zip(fit.support, fit.coefficients, strict=True)
        )
    )


def _warnings(
    name: str, candidates: tuple[Candidate, ...], problem: Problem, dependent: dict[str, list[str]]
) -> list[str]:
    warnings = _dependence_warnings(name, dependent)
    best = max((one.r2_held_out for one in candidates), default=0.0)
    if best < LITTLE_EXPLAINED:
        warnings.append(
            f"The equations for {name} explain little: at best {max(best, 0):.0%} of its rate of "
            "change in held-out data. The rest is noise, or something that the library lacks. Do "
            f"not read them as the law that governs {name}."
        )
    if problem.blocks < FEWEST_BLOCKS:
        warnings.append(
            f"The errors for {name} rest on only {problem.blocks} blocks, so they are rough."
        )
    pairs = [pair for one in candidates if one.preferred for pair in one.confusable]
    if pairs:
        named = "; ".join(f"{first} from {second}" for first, second in pairs[:_MOST_PAIRS_NAMED])
        rest = len(pairs) - _MOST_PAIRS_NAMED
        more = f" ({rest} more pairs are in candidates.json)" if rest > 0 else ""
        warnings.append(
            f"In the preferred equation for {name}, the data cannot tell {named}{more}."
        )
    return warnings


def _dependence_warnings(name: str, dependent: dict[str, list[str]]) -> list[str]:
    warnings = [
        f"On these data {term} is a combination of {', '.join(others)}, so it was left out of the "
        f"equation for {name}, and their coefficients include its effect."
        if others
        else f"On these data {term} is zero, so its coefficient for {name} cannot be learned."
        for term, others in dependent.items()
    ]
    if len(warnings) <= _MOST_PAIRS_NAMED:
        return warnings
    return [
        f"These data are too simple to single out one equation for {name}. On them, "
        f"{', '.join(dependent)} are zero or combinations of other terms, which stand in for "
        "them (candidates.json says which). Add a run that starts differently."
    ]
