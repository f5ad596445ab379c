"""From a question to an estimate: the ways to read the tracks, tried from the simplest on."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hydrodask.estimates.estimate import Estimate, Question, Unsuited
from hydrodask.estimates.frames import ParticleFrames
from hydrodask.estimates.origin import origin_of
from hydrodask.fields.definitions import Recipe
from hydrodask.model.model import Model
from hydrodask.regression.forms.tracks import checks, law, stored, wording
from hydrodask.regression.forms.tracks.assembly import (
    MOST_STEP_BIAS,
    Assembly,
    hierarchy_of,
    step_bias,
)
from hydrodask.regression.forms.tracks.closure import Balance
from hydrodask.regression.forms.tracks.law import Choice, Fit
from hydrodask.regression.forms.tracks.pieces import cut
from hydrodask.regression.forms.tracks.scales import magnitude
from hydrodask.regression.forms.tracks.sums import pooled
from hydrodask.regression.forms.tracks.survey import Survey, survey
from hydrodask.regression.forms.tracks.tracks import Record

FORM = "tracks"
# These shape a library of field terms. Here the terms follow from the particles' law instead.
_LIBRARY_SETTINGS = (
    "library", "degree", "derivatives", "order", "symmetry", "direction", "conserved", "evolve",
    "add", "remove", "fix", "average",
)  # fmt: skip
_LONG_STRIDE = 4
_MOST_SPECIES = 4
# Particles in a kernel. With fewer than the least, a field is only a picture of single particles.
_PER_KERNEL = (2, 50)
# Fields of fewer kernels than this hold too few waves to tell one law from another.
_FEWEST_KERNELS = 200
_WIDTHS_PER_SIDE = 6
# More widths of the kernel than this in the box make forecasts slow.
_MOST_KERNELS = 12_000
# A wave that is shorter than this many widths of the kernel has lost most of its height.
_WIDTHS_PER_WAVE = 4


def estimate(question: Question) -> list[Estimate]:
    """The field equations that follow from the law of single particles.

    The first reading of the tracks may give a law that is only approximate. A later one replaces it
    only if it passes every check.
    """
    record, seen = _surveyed(question, _record(question))
    results: list[Estimate | Unsuited] = []
    for reading in _readings(question, record, seen):
        try:
            result = _estimate(question, reading, seen)
        except Unsuited as cause:
            results.append(cause)
        else:
            if all(check.passed for check in result.checks):
                return [result]
            results.append(result)
            memory_only = all(check.passed or check.name == "memory" for check in result.checks)
            if len(result.model.equations) > len(record.species) or not memory_only:
                break
        if time.time() > question.deadline:
            break
    if isinstance(results[0], Unsuited):
        raise results[0]
    return [results[0]]


def refit(models: Model | Sequence[Model], question: Question) -> Model:
    """The terms of a model from `estimate`, or of several together, fitted to other tracks."""
    models = [models] if isinstance(models, Model) else models
    record, effects = stored.from_models(models, _record(question))
    record, seen = _surveyed(question, record)
    choice = law.adopt(record, seen, question.split, effects)
    terms: dict[str, dict[str, float]] = {}
    for model in models:
        for name, equation in model.equations.items():
            terms[name] = terms.get(name, {}) | equation.coefficients
    wanted = _moments([name.partition("_")[0] for name in terms], record)
    assembly, _ = _assembly(question, choice, wanted)
    fit = law.fit(choice, axes="Q" in assembly.hierarchy.moments)
    _check_frame_rate(choice, fit)
    return assembly.model(_balances(assembly, fit, whole=True), terms)[0]


def _estimate(question: Question, record: Record, seen: Survey) -> Estimate:
    choice = law.choose(record, seen, question.split)
    asked = _asked(question, record)
    moments = hierarchy_of(choice, asked).moments
    if moments == ("rho",):
        moving = {c: rates for c, rates in choice.rates.items() if c.kind not in ("turn", "axis")}
        choice = replace(
            choice, rates=moving, ties={c: choice.ties[c] for c in moving if c in choice.ties}
        )
    _check_motion(choice)
    trial = law.try_out(choice)
    memory = checks.steps_have_no_memory(choice, trial)
    if not memory.passed and memory.otherwise == "none":
        raise Unsuited(f"Single tracks give no closed law. {memory.sentence}")
    challenge = checks.nothing_much_is_left(choice, trial)
    fit = law.fit(choice, axes="Q" in moments)
    _check_frame_rate(choice, fit)
    first = choice, fit
    choice, fit = law.without_doubtful(choice, fit)
    _check_motion(choice)

    assembly, frames = _assembly(question, choice, asked or moments)
    fitted, whole = (_balances(assembly, fit, whole=whole) for whole in (False, True))
    terms = assembly.equations(fitted)
    refitted, covariance = assembly.model(whole, terms)
    notes, warnings = wording.measurement(choice, trial)
    left_out = [assembly.hierarchy.name(m, 0) for m in moments if m not in assembly.wanted]
    if left_out:
        warnings.append(
            f"With the given --fields, {' and '.join(left_out)} must follow the other fields at "
            "once. That holds only for slow changes on long waves."
        )
    longest = max(record.domains[0].lengths)
    wavelength = 2 * math.pi / max(min(each.wavenumber for each in fitted), 4 * math.pi / longest)
    return Estimate(
        model=assembly.model(fitted, terms)[0],
        form=FORM,
        frames=frames,
        split=choice.split,
        checks=(
            checks.effects_earn_their_place(choice, fit),
            challenge,
            memory,
            *checks.particles_are_alike(choice, trial),
            *checks.neighbours_are_settled(*first, choice),
            *checks.law_is_unique(choice),
            *checks.count_is_explained(choice),
        ),
        refitted=refitted,
        covariance=covariance,
        shortest_wavelength=max(wavelength, _WIDTHS_PER_WAVE * assembly.sigma),
        closure=assembly.closure,
        curves=(*trial.curves, *wording.lag_curves(choice, trial, whole)),
        notes=(*wording.describe(choice, whole), *notes),
        warnings=tuple(warnings),
        # A series in Δ for a range fails on short waves, and is better off with a smooth start.
        unsmoothed=bool(refitted.relations),
        traced=True,
    )


def _record(question: Question) -> Record:
    stores, settings = question.particles, question.settings
    if len(stores) < len(question.frames) or not all("id" in s.variables for s in stores):
        raise Unsuited(
            "Laws from single tracks need particles with identities. Link the positions into "
            "tracks, name the column with --columns id=NAME, or use --form increments."
        )
    if given := [name for name in _LIBRARY_SETTINGS if settings.get(name) is not None]:
        raise Unsuited(
            f"The terms of a law from single tracks follow from the particles, so --{given[0]} "
            "cannot be honoured. Leave it out, or use --form increments."
        )
    domains = tuple(frames.domain for frames in question.frames)
    recipes = {
        Recipe.choose("rho", store.variables, domain.dimensions, store.attrs.get("species", ()))
        for store, domain in zip(stores, domains, strict=True)
    }
    recipe = recipes.pop()
    if recipes:
        raise Unsuited("The runs differ in their species or orientations. Learn them one by one.")
    if len(recipe.species) > _MOST_SPECIES:
        raise Unsuited(
            f"There are {len(recipe.species)} species, and the effects of each on each are sought "
            f"for at most {_MOST_SPECIES}. Merge some of them."
        )
    return Record(stores, domains, recipe.species, recipe.orientation, question.seed)


def _surveyed(question: Question, record: Record) -> tuple[Record, Survey]:
    pieces = cut(record.stores, question.split.fit, held_out=False)
    if not pieces:
        raise Unsuited(
            "The record is too short to follow tracks through. Record 30 frames or more."
        )
    plain, seen = survey(replace(record, stride=1), pieces)
    limit = question.settings.get("max_speed") or plain.max_speed
    return _read_as(replace(plain, max_speed=limit), state=record.state, stride=record.stride), seen


def _read_as(record: Record, **changes: object) -> Record:
    """A longer window needs a wider margin."""
    changed = replace(record, **changes)  # type: ignore[arg-type]
    frames = changed.stride * (changed.lag + 2 + (changed.state == "velocity"))
    return replace(changed, margin=record.margin * frames / 3)


def _readings(question: Question, record: Record, seen: Survey) -> Iterator[Record]:
    names = _given_fields(question)
    if names & {"p", "Q"} and not record.orientation:
        raise Unsuited("The fields p and Q need orientations. Name them with --columns theta=NAME.")
    if record.orientation and "j" not in names:
        yield _read_as(record, state="heading" if seen.has_head else "director")
    if not names & {"p", "Q", "j"}:
        yield record
    if "j" in names or not names & {"p", "Q"}:
        yield _read_as(record, state="velocity")
    if not names & {"p", "Q", "j"}:
        yield _read_as(record, stride=_LONG_STRIDE)


def _given_fields(question: Question) -> set[str]:
    given = question.settings.get("fields") or ()
    names = {name.strip() for name in (given.split(",") if isinstance(given, str) else given)}
    if names and not any(
        names <= each and "rho" in names for each in ({"rho", "p", "Q"}, {"rho", "j"})
    ):
        raise Unsuited(
            "Single tracks give equations for rho with p and Q, or for rho with the current j. "
            "Choose --fields among those, leave it out, or use --form increments."
        )
    return names


def _asked(question: Question, record: Record) -> tuple[str, ...]:
    return _moments(list(_given_fields(question)), record)


def _moments(names: Sequence[str], record: Record) -> tuple[str, ...]:
    if "p" in names and record.state == "director":
        raise Unsuited("The orientations have no head or tail, and so no p. Use --fields rho,Q.")
    return tuple(m for m in ("rho", "p", "Q") if m in names or (m == "p" and "j" in names))


def _assembly(
    question: Question, choice: Choice, wanted: tuple[str, ...]
) -> tuple[Assembly, tuple[ParticleFrames, ...]]:
    record, seen = choice.record, choice.seen
    sigma = question.settings.get("sigma") or _kernel_width(choice)
    names = [hierarchy_of(choice, wanted).name(m, 0).partition("_")[0] for m in wanted]
    grows = any(rates for channel, rates in choice.rates.items() if channel.kind == "growth")
    followed = bool(seen.turnover) and not grows
    frames = tuple(
        ParticleFrames.of(
            store, domain, sigma, names, followed=followed, settings=question.settings
        )
        for store, domain in zip(record.stores, record.domains, strict=True)
    )
    return Assembly(choice, wanted, sigma, origin_of(frames[0], question.frames[0])), frames


def _kernel_width(choice: Choice) -> float:
    """Narrow, since a product of smoothed fields is not the smoothed product.

    To test a law, the fields must change within a held-out stretch, and must outlast a frame.
    They show no finer detail than the particles see of each other.
    """
    record, seen, domain = choice.record, choice.seen, choice.record.domains[0]
    root = 1 / record.dimensions
    step = math.sqrt(2 * seen.diffusivity * seen.interval)
    frames = max(map(len, choice.split.test))
    speed = max(choice.scales(species).speed for species in range(len(record.species)))
    travelled = math.hypot(step * math.sqrt(frames), speed * seen.interval * frames)
    ranges = [effect.width for rates in choice.rates.values() for effect in rates]
    # Without neighbours the law is linear, and holds as well for the noisy fields of a few.
    held = (
        _PER_KERNEL[1] if any(ranges) else np.clip(seen.particles / _FEWEST_KERNELS, *_PER_KERNEL)
    )
    width = min(seen.spacing * held**root / math.sqrt(2 * math.pi), travelled)
    width = max(width, step, *ranges, (domain.volume / _MOST_KERNELS) ** root)
    return float(f"{min(width, min(domain.lengths) / _WIDTHS_PER_SIDE):.2g}")


def _balances(assembly: Assembly, fit: Fit, *, whole: bool) -> list[Balance]:
    record, memories = assembly.choice.record, []
    if record.state == "velocity":
        subjects = [("steps", species) for species in range(len(record.species))]
        memories = [pooled(fit.sums, each) if whole else fit.sums[each, False] for each in subjects]
    return assembly.balances(fit.whole if whole else fit.fitted, memories)


def _check_motion(choice: Choice) -> None:
    for species in range(len(choice.record.species)):
        rates: Mapping = {c.kind: each for c, each in choice.rates.items() if c.species == species}
        spread = sum(c * magnitude(e, choice.seen) for e, c in rates["spread"].items())
        if spread < 0 or not (rates["spread"] or rates.get("step")):
            raise Unsuited(
                "The steps show no motion beyond the errors of the positions. Record more "
                "particles, for longer, or with frames further apart."
            )


def _check_frame_rate(choice: Choice, fit: Fit) -> None:
    """Each effect's bias is measured against the largest of its base in the same channel."""
    for channel, rates in choice.rates.items():
        draws, scales = fit.fitted.get(channel, {}), choice.scales(channel.species)
        sizes = {effect: magnitude(effect, choice.seen) for effect in rates}
        for effect in rates if channel.kind != "spread" else ():
            largest = max(abs(draws[e][0]) * sizes[e] for e in rates if e.base == effect.base)
            bias = step_bias(draws[effect])
            share = bias * sizes[effect] / largest
            if share > MOST_STEP_BIAS and scales.matters(channel.kind, effect, bias):
                name = wording.name_of(channel, effect, choice.record)
                faster = math.ceil(2 * math.sqrt(share / MOST_STEP_BIAS))
                raise Unsuited(
                    f"The frames are too far apart for {name}: it changes by {share:.0%} with the "
                    f"rule that bridges them. Record at a frame rate {faster} times as high."
                )
