"""A particle's law: chosen on a sample of the tracks, tried on held-out ones, then fitted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from hydrodask.estimates.estimate import Curve, Unsuited
from hydrodask.estimates.split import Split
from hydrodask.regression.forms.tracks import library
from hydrodask.regression.forms.tracks.curves import probes
from hydrodask.regression.forms.tracks.effects import Channel, Effect
from hydrodask.regression.forms.tracks.moments import Moments
from hydrodask.regression.forms.tracks.neighbours import CELLS_PER_WIDTH
from hydrodask.regression.forms.tracks.pieces import HALO, Piece, cut, sample
from hydrodask.regression.forms.tracks.rows import Rates
from hydrodask.regression.forms.tracks.scales import Scales
from hydrodask.regression.forms.tracks.selection import Selector, best_width, significance
from hydrodask.regression.forms.tracks.sums import Plan, measure, pooled
from hydrodask.regression.forms.tracks.survey import Survey
from hydrodask.regression.forms.tracks.tracks import Record, Tracks

Coefficients = dict[Channel, dict[Effect, np.ndarray]]

# Observations for the search over ranges, for the choice of effects, and for the held-out trial.
_FOR_RANGES, _FOR_CHOOSING, _FOR_TRIAL = 200_000, 600_000, 250_000
_PLENTY = 3_000_000
_FRAMES_FOR_RANGES = 6
_RUNG = 1.7
_MOST_CELLS_PER_PARTICLE = 4
_WIDTHS_PER_SIDE = 8
# A kernel that finds less than this share of the density lies within the particle's own room.
_FULL_DENSITY = 0.95
# In errors. Within this, the 95% interval of a coefficient holds zero.
_BEYOND_DOUBT = 2.0
# A law whose chi-square is worse by less than this is at most twenty times less likely.
_TIE = 6.0


@dataclass(frozen=True)
class Choice:
    """The effects of a law with rough coefficients, and the `widths` that each channel tried.

    `ties` are other effects that would explain a channel as well.
    """

    record: Record
    seen: Survey
    split: Split
    widths: Mapping[Channel, float]
    rates: Mapping[Channel, Rates]
    ties: Mapping[Channel, Sequence[Effect]] = field(default_factory=dict)

    def pieces(self, held_out: bool) -> list[Piece]:
        stretches = self.split.test if held_out else self.split.fit
        pieces = cut(self.record.stores, stretches, held_out, self.record.stride)
        if not pieces:
            raise Unsuited(
                f"Tracks are followed over {HALO * self.record.stride} frames, and no part of the "
                "record is that long once a third is held out. Record 30 frames or more."
            )
        return pieces

    def scales(self, species: int) -> Scales:
        return Scales.of(self.rates, species, self.seen)

    def selector(self, channel: Channel, moments: Moments) -> Selector:
        return Selector(moments, partial(self.scales(channel.species).matters, channel.kind))


@dataclass(frozen=True)
class Trial:
    """What held-out tracks show: moments of the challengers, memory by species, and curves."""

    sums: Mapping[Any, Any]
    curves: tuple[Curve, ...]


@dataclass(frozen=True)
class Fit:
    """Draws of the coefficients from the fitted data, from the held-out data, and from both."""

    fitted: Coefficients
    held_out: Coefficients
    whole: Coefficients
    sums: Mapping[tuple[Any, bool], Any]


def choose(record: Record, seen: Survey, split: Split) -> Choice:
    choice = Choice(record, seen, split, {}, {})
    pieces = choice.pieces(held_out=False)
    motion = library.channels(record, seen)
    spread = [Channel("spread", species) for species in range(len(record.species))]
    choice = replace(choice, widths=_ranges(choice, pieces, [*motion, *spread]))
    pieces = sample(pieces, _FOR_CHOOSING)
    for stage, channels in (("choose motion", motion), ("choose diffusion", spread)):
        candidates = {
            channel: library.candidates(channel.kind, record, seen, choice.widths[channel])
            for channel in channels
        }
        sums = measure(stage, pieces, Plan(record, candidates, choice.rates))
        moments = {channel: sums[channel, False] for channel in channels}
        # What matters is judged beside the constants, which come first.
        constants = {c: [e for e in candidates[c] if e.is_constant] for c in channels}
        rough = _with_rates(choice, moments, constants)
        chosen, ties = {}, dict(choice.ties)
        for channel in channels:
            selector = rough.selector(channel, moments[channel])
            (chosen[channel], score), *others = selector.laws()
            for other, other_score in others:
                own, rival = set(chosen[channel]), set(other)
                if other_score < score + _TIE and own - rival and rival - own:
                    ties[channel] = [effect for effect in other if effect not in own]
        choice = replace(_with_rates(choice, moments, chosen), ties=ties)
    return choice


def adopt(
    record: Record, seen: Survey, split: Split, effects: Mapping[Channel, Sequence[Effect]]
) -> Choice:
    """These effects, with no selection. Their range is searched for anew."""
    choice = Choice(record, seen, split, {}, {})
    pieces = choice.pieces(held_out=False)
    interacting = [c for c, each in effects.items() if any(effect.degree for effect in each)]
    widths = _ranges(choice, pieces, interacting) if interacting else {}
    if not all(widths.values()):
        raise Unsuited("There are too few particles to measure what neighbours do. Record more.")
    chosen = {c: [e.at_width(widths.get(c, 0)) for e in each] for c, each in effects.items()}
    sums = measure("fit given effects", sample(pieces, _FOR_TRIAL), Plan(record, chosen))
    moments = {channel: sums[channel, False] for channel in chosen}
    return _with_rates(replace(choice, widths=widths), moments, chosen)


def try_out(choice: Choice) -> Trial:
    record, seen = choice.record, choice.seen
    challengers = {
        channel: library.challengers(channel.kind, record, seen, choice.widths[channel])
        for channel in choice.rates
    }
    asked = probes(choice.rates, record, seen)
    plan = Plan(record, challengers, choice.rates, memory=True, probes=asked)
    sums = measure("try the law", sample(choice.pieces(held_out=True), _FOR_TRIAL), plan)
    curves = tuple(probe.curve(sums[probe, True]) for probe in asked)
    return Trial({subject: each for (subject, _), each in sums.items()}, curves)


def fit(choice: Choice, *, axes: bool) -> Fit:
    """On all the tracks. With `axes`, also how fast a heading's axis is forgotten."""
    pieces = [*choice.pieces(held_out=False), *choice.pieces(held_out=True)]
    record = replace(choice.record, abutting=sum(each.observations for each in pieces) > _PLENTY)
    chosen = {channel: list(rates) for channel, rates in choice.rates.items() if rates}
    if axes and record.state == "heading":
        turns = [channel for channel in chosen if channel.kind == "turn"]
        chosen |= {Channel("axis", channel.species): chosen[channel] for channel in turns}
    plan = Plan(record, chosen, choice.rates, thorough=True, memory=record.state == "velocity")
    return _solved(measure("fit the law", pieces, plan), chosen)


def without_doubtful(choice: Choice, fit: Fit) -> tuple[Choice, Fit]:
    """Drop each effect that its systematic errors could account for, and solve again."""
    while doubts := {
        (channel, effect): significance(draws)
        for channel, rates in choice.rates.items()
        for effect in rates
        if significance(draws := fit.fitted[channel][effect]) < _BEYOND_DOUBT
    }:
        channel, effect = min(doubts, key=doubts.__getitem__)
        kept = {other: rate for other, rate in choice.rates[channel].items() if other != effect}
        choice = replace(choice, rates={**choice.rates, channel: kept})
        chosen = {c: list(choice.rates.get(c, each)) for c, each in fit.fitted.items()}
        fit = _solved(fit.sums, {c: effects for c, effects in chosen.items() if effects})
    return choice, fit


def _solved(sums: Mapping[tuple[Any, bool], Any], chosen: Mapping[Channel, list[Effect]]) -> Fit:
    return Fit(
        fitted={c: sums[c, False].fit_thoroughly(effects) for c, effects in chosen.items()},
        held_out={c: sums[c, True].fit(effects) for c, effects in chosen.items()},
        whole={c: pooled(sums, c).fit_thoroughly(effects) for c, effects in chosen.items()},
        sums=sums,
    )


def _with_rates(
    choice: Choice, moments: Mapping[Channel, Moments], chosen: Mapping[Channel, Sequence[Effect]]
) -> Choice:
    rates = dict(choice.rates)
    for channel, effects in chosen.items():
        draws = moments[channel].fit(effects) if effects else {}
        rates[channel] = {effect: float(each[0]) for effect, each in draws.items()}
    return replace(choice, rates=rates)


def _ranges(
    choice: Choice, pieces: Sequence[Piece], channels: Sequence[Channel]
) -> dict[Channel, float]:
    record, seen = choice.record, choice.seen
    frames = max(_FRAMES_FOR_RANGES, int(_FOR_RANGES / seen.particles / len(pieces)))
    pieces = sample(pieces, _FOR_RANGES, frames * record.stride)
    widths = _ladder(record, seen, pieces[len(pieces) // 2])
    if not widths:
        return dict.fromkeys(channels, 0.0)
    effects = {
        channel: [
            *library.basics(channel.kind, record, seen),
            *(e for width in widths for e in library.interactions(channel.kind, record, width)),
        ]
        for channel in channels
    }
    sums = measure("search ranges", pieces, Plan(record, effects))
    return {channel: best_width(sums[channel, False], widths) for channel in channels}


def _ladder(record: Record, seen: Survey, piece: Piece) -> list[float]:
    """From about the distance between neighbours to a fair part of the occupied region."""
    cells = _MOST_CELLS_PER_PARTICLE * seen.particles
    cell = max((record.domains[0].volume / cells) ** (1 / record.dimensions), seen.spacing / 2)
    narrowest, widest = CELLS_PER_WIDTH * cell, seen.extent / _WIDTHS_PER_SIDE
    rungs = math.floor(math.log(widest / narrowest, _RUNG)) + 1
    widths = [narrowest * _RUNG**rung for rung in range(rungs)]
    frames = math.ceil(_FOR_RANGES / 10 / seen.particles)
    short = replace(piece, end=min(piece.end, piece.start + frames * record.stride))
    tracks = Tracks(short, replace(record, state="none"))
    if not widths or not tracks.interior.any():
        return widths
    sources = range(len(record.species))
    density = np.array(
        [
            sum(tracks.field("density", s, width)[0, tracks.interior].mean() for s in sources)
            for width in widths
        ]
    )
    return widths[int(np.argmax(density >= _FULL_DENSITY * density.max())) :]
