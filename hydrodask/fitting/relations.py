"""Velocities that the other fields set at once, put into the conservation of their densities."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hydrodask.estimates.estimate import Check, Estimate, Question, Unsuited
from hydrodask.estimates.frames import Frames
from hydrodask.estimates.origin import origin_of
from hydrodask.fitting.diagram import curves, wave_notes
from hydrodask.fitting.dimensions import LENGTH, TIME, find_dimensions
from hydrodask.fitting.equations import parse_equations
from hydrodask.fitting.expanding import build_law
from hydrodask.fitting.held_out import (
    CHOOSING,
    SOLVER_ERROR,
    Comparisons,
    clearly_worse,
    whole_runs,
)
from hydrodask.fitting.law import ParametricLaw
from hydrodask.fitting.objective import Comparison
from hydrodask.fitting.optimiser import Optimum, minimise
from hydrodask.fitting.runs import check_replicates, placed
from hydrodask.fitting.uncertainty import Groupings, finish
from hydrodask.fitting.velocities import Velocities
from hydrodask.model.model import Model
from hydrodask.parallel import map_tasks
from hydrodask.simulation.choice import VOLUMES
from hydrodask.terms.formula import parse_formula
from hydrodask.terms.space import UNIT_VECTORS, is_density

# A relation sets the velocity if it gives at least this share of its mean square.
LEAST_EXPLAINED = 0.5
# If it leaves more than this share of the velocity's variance, the velocity has a life of its own.
MOST_LEFT = 0.1
# A first look at a few frames turns most data away. The fit takes this many values of a field.
_FIRST_FRAMES, _SAMPLED_VALUES = 12, 2**15
# Shapes within this factor of the best one's squared error go on to be tried in forecasts.
_CONTENDING, _MOST_CONTENDERS = 1.3, 4
# Forecasts of shocks are costly, so their fits stop at this gain, or after this many trials.
_ROUGH_GAIN, _ROUGH_TRIALS = 5e-3, 8
# Diffusion is first tried with this share of the width that the grid and the speed suggest.
_FIRST_SPREAD = 0.3


@dataclass(frozen=True)
class _JointResiduals:
    """The measured velocities, and the forecasts if there are any, each with a weight.

    Forecasts see only the slope of the flow, which is the speed of waves. The velocities give its
    level.
    """

    law: ParametricLaw
    sample: Velocities
    weight: float
    comparison: Comparison | None = None
    forecast_weight: float = 0.0

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        models = [self.law.model(values) for values in points]
        blank = np.full(len(self.sample.groupings[0]), np.nan)
        gaps = [self.sample.gaps(self.sample.predicted(m)) if m else blank for m in models]
        if self.comparison is None:
            return self.weight * np.array(gaps)
        forecasts = self.comparison.residuals(models)
        return np.hstack([self.weight * np.array(gaps), self.forecast_weight * forecasts])

    def probed(self, probe: int) -> "_JointResiduals":
        return replace(self, comparison=self.comparison and self.comparison.probed(probe))

    @property
    def groupings(self) -> Groupings:
        if self.comparison is None:
            return self.sample.groupings
        return tuple(map(np.append, self.sample.groupings, self.comparison.groupings))


@dataclass(frozen=True)
class _Shape:
    law: ParametricLaw
    sizes: np.ndarray
    optimum: Optimum


def estimate(question: Question) -> list[Estimate]:
    """One model whose only state is the densities."""
    runs, split = question.frames, question.split
    carriers = _carriers(runs[0], question.settings)
    glance = Velocities.sample(runs, split.fit, carriers, _FIRST_FRAMES)
    cells = glance.best_smoothing()
    _regress(glance.smoothed(cells), runs[0], linear=True)

    warnings = check_replicates(runs)
    count = max(_SAMPLED_VALUES // math.prod(map(len, runs[0].nodes)), _FIRST_FRAMES)
    sample, held, whole = (
        Velocities.sample(runs, part, carriers, count).smoothed(cells)
        for part in (split.fit, split.test, whole_runs(split))
    )
    shapes = _regress(sample, runs[0])
    # Such laws form shocks.
    parts = Comparisons.of(question, shapes[0].law.template, VOLUMES)
    # Half of the shots choose the shape well enough. The published values rest on all.
    some = Comparison.of(parts.fit.shots[::2], list(carriers.values()), parts.fit)
    misfit, shape = _refine(shapes, sample, some, question.deadline)
    own = finish(misfit, shape.optimum, shape.sizes, 0.0)
    everything = replace(misfit, sample=whole, comparison=parts.whole)
    final = minimise(everything, own.values, shape.sizes, gain=_ROUGH_GAIN, trials=_ROUGH_TRIALS)
    fit = finish(everything, final, shape.sizes, 0.0) if final else own

    info = origin_of(runs[0])
    notes, info["waves"] = wave_notes(shape.law, fit, whole, info)
    if cells:
        notes.append(f"The relation was measured on fields averaged over {cells:g} cells each way.")
    if any(len(each.entries) > 1 for each in shape.law.template.equations.values()):
        notes.append(
            "The diffusion stands for all that the relation leaves out. It depends on the kernel "
            "and the grid, and is no property of those who move."
        )
    model = placed(shape.law.with_errors(own.values, shape.sizes, own.covariance)[0], runs[0], info)
    published, covariance = shape.law.with_errors(fit.values, shape.sizes, fit.covariance)
    published = placed(published, runs[0], info)
    return [
        Estimate(
            model,
            "relation",
            runs,
            split,
            _check_velocities(model, held),
            refitted=published,
            covariance=covariance,
            curves=tuple(curves(published, whole)),
            notes=(*notes, parts.describe()),
            warnings=tuple(warnings),
        )
    ]


def _carriers(frames: Frames, settings: Mapping[str, object]) -> dict[str, str]:
    ranks = frames.ranks
    densities = [name for name in ranks if is_density(name) and not ranks[name]]
    carriers = {"v" + name.removeprefix("rho"): name for name in densities}
    if not carriers or any(ranks.get(velocity) != 1 for velocity in carriers):
        raise Unsuited(
            "A relation gives the velocity of a density, and the data do not hold both. For "
            "tracks, ask for --fields rho,v."
        )
    shaping = ("library", "degree", "derivatives", "order", "symmetry", "direction", "conserved")
    chosen = [n for n in (*shaping, "add", "remove", "fix") if settings.get(n) is not None]
    if chosen or set(carriers) & set(settings.get("evolve", ())):  # type: ignore[call-overload]
        raise Unsuited(
            f"--{(*chosen, 'evolve')[0]} asks for certain equations, and a relation has its own. "
            "Leave that out to have one tried."
        )
    return carriers


def _shapes(sample: Velocities, frames: Frames, linear: bool) -> list[str]:
    """Short formulas for a velocity, the simplest first. a, b, c and g are unknowns.

    {own} is its density, {all} the sum of all densities, and {e} the axis that it follows.
    """
    scalars = [name for name, rank in frames.ranks.items() if not rank]
    others = [name for name in scalars if name not in sample.carriers.values()]
    shapes = ["{a}*{e}", "({a} - {b}*{all})*{e}", *(f"{{g}}*grad({name})" for name in scalars)]
    shapes += [f"({{a}} - {{g}}*{name})*{{e}}" for name in others]
    if len(sample.carriers) > 1:
        shapes.append("({a} - {b}*{own} - {c}*({all} - {own}))*{e}")
    shapes += [f"{{g}}*grad({name}) - {{c}}*grad({{own}})" for name in others]
    if not linear:
        shapes += [
            "{a}*exp(-{b}*{all})*{e}",
            # Free at low density, and then set by the room that each one has: smoothly, or at once.
            "{a}*max(1 - exp({c} - {b}/abs({all})), 0)*{e}",
            "min({a}, {b}/abs({all}) - {c})*{e}",
        ]
    return [*shapes, "({a} - {b}*{all} + {c}*{all}^2)*{e}"]


def _law(shape: str, sample: Velocities, frames: Frames) -> ParametricLaw:
    lines, total = [], f"({' + '.join(sample.carriers.values())})"
    for velocity, density in sample.carriers.items():
        mean = sample.mean(velocity)
        axis = int(np.abs(mean).argmax())
        heading = f"({'-' if mean[axis] < 0 else ''}{UNIT_VECTORS[axis]})"
        unknowns = {name: f"{name}__{velocity}" for name in "abcg"}
        lines += [
            f"dt({density}) = -div({density}*{velocity})",
            f"{velocity} = {shape.format(own=density, all=total, e=heading, **unknowns)}",
        ]
    return build_law(parse_equations("\n".join(lines)), frames.ranks, frames.domain.dimensions)


def _regress(sample: Velocities, frames: Frames, *, linear: bool = False) -> list[_Shape]:
    """The shapes that come near the best, the simplest first."""
    if not all(mass.any() for mass in sample.masses.values()) or not sample.motion:
        raise Unsuited("Nothing moves in these frames, so there is no velocity to explain.")
    sample_scales = _scales(sample, frames)
    shapes = []
    for text in _shapes(sample, frames, linear):
        law = _law(text, sample, frames)
        sizes = find_dimensions(law).sizes(sample_scales)
        optimum = minimise(_JointResiduals(law, sample, sample.motion**-0.5), 0.5 * sizes, sizes)
        if optimum is not None:
            shapes.append(_Shape(law, sizes, optimum))
    best = min(each.optimum.cost for each in shapes)
    if 1 - best < LEAST_EXPLAINED:
        raise Unsuited(
            f"No short formula of the other fields gives more than {max(1 - best, 0):.0%} of the "
            "squared velocity. For streams in a corridor, use --average across it."
        )
    near = [each for each in shapes if each.optimum.cost <= _CONTENDING * best + SOLVER_ERROR]
    return near[:_MOST_CONTENDERS]


def _scales(sample: Velocities, frames: Frames) -> dict[str, float]:
    scales = {
        name: float(np.sqrt(np.mean(np.nan_to_num(sample.column(name)) ** 2))) or 1.0
        for name, rank in frames.ranks.items()
        if rank < 2
    }
    length = frames.sigma or float(np.mean(np.diff(frames.nodes[0])))
    return {**scales, LENGTH: length, TIME: length / math.sqrt(sample.motion)}


def _refine(
    shapes: list[_Shape], sample: Velocities, comparison: Comparison, deadline: float
) -> tuple[_JointResiduals, _Shape]:
    """The simplest shape that no other clearly beats, in forecasts and velocities together.

    Each of the two counts alike, in units of its own misfit. Diffusion stays if it clearly helps.
    """
    scales = _scales(sample, comparison.shots[0].frames)
    starts = [_with_diffusion(each, scales) for each in shapes]
    plain = [(each.law, each.sizes, each.optimum.values) for each in shapes]
    models = [law.model(values) for law, _, values in (*plain, *starts)]
    costs = np.sum(comparison.residuals(models) ** 2, axis=1)
    if not np.isfinite(costs[len(plain) :]).any():
        assert models[-1] is not None
        raise Unsuited(f"The relation cannot be simulated. {comparison.failure(models[-1])}")
    least = max(min(each.optimum.cost for each in shapes), SOLVER_ERROR) * sample.motion
    weight = (2 * least) ** -0.5
    forecast_weight = (2 * max(np.nanmin(costs), SOLVER_ERROR)) ** -0.5
    misfit = _JointResiduals(shapes[0].law, sample, weight, comparison, forecast_weight)
    fitted = map_tasks("fit relations", _fit, starts, misfit, deadline)
    best = min(filter(None, fitted), key=lambda each: each.optimum.cost)

    def is_good(shape: _Shape | None, beside: _Shape) -> bool:
        return shape is not None and not clearly_worse(
            shape.optimum.residuals, beside.optimum.residuals, misfit.groupings[:1], CHOOSING
        )

    shape, chosen = next(
        (shape, own)
        for shape, own in zip(shapes, fitted, strict=True)
        if own and is_good(own, best)
    )
    without = _fit(
        (shape.law, shape.sizes, chosen.optimum.values[: len(shape.sizes)]), misfit, deadline
    )
    if without and is_good(without, chosen):
        chosen = without
    return replace(misfit, law=chosen.law), chosen


def _with_diffusion(
    shape: _Shape, scales: Mapping[str, float]
) -> tuple[ParametricLaw, np.ndarray, np.ndarray]:
    """What the relation leaves spreads the density, with a square for its coefficient."""
    law, template = shape.law, shape.law.template
    names = {density: f"w__{density}" for density in template.equations}
    squares = {(d, f"lap({d})"): parse_formula(f"{name}^2") for d, name in names.items()}
    template = template.with_coefficients({density: {term: 0.0} for density, term in squares})
    law = ParametricLaw(
        template, (*law.unknowns, *names.values()), {**law.coefficients, **squares}, law.formulas
    )
    size = np.full(len(names), scales[LENGTH] / math.sqrt(scales[TIME]))
    return law, np.append(shape.sizes, size), np.append(shape.optimum.values, _FIRST_SPREAD * size)


def _fit(
    start: tuple[ParametricLaw, np.ndarray, np.ndarray], misfit: _JointResiduals, deadline: float
) -> _Shape | None:
    law, sizes, values = start
    optimum = minimise(
        replace(misfit, law=law),
        values,
        sizes,
        gain=_ROUGH_GAIN,
        trials=_ROUGH_TRIALS,
        deadline=deadline,
    )
    return _Shape(law, sizes, optimum) if optimum else None


def _check_velocities(model: Model, held: Velocities) -> tuple[Check, ...]:
    if not held.pieces or not held.motion:
        return ()
    left = float(np.sum(held.gaps(held.predicted(model)) ** 2))
    explained, share = 1 - left / held.motion, left / max(held.variance, SOLVER_ERROR * held.motion)
    return (
        Check(
            "relation",
            explained >= LEAST_EXPLAINED,
            f"The relation gives {max(explained, 0):.0%} of the held-out squared velocity.",
            "none",
            explained,
            LEAST_EXPLAINED,
        ),
        Check(
            "velocity left",
            share <= MOST_LEFT,
            f"The relation leaves {min(share, 1):.0%} of the variance of the velocity unexplained.",
            "approximate",
            share,
            MOST_LEFT,
        ),
    )
