"""The effects that a law may be made of, and the further ones that only challenge it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement

from hydrodask.regression.forms.tracks.effects import Channel, Effect, Kind
from hydrodask.regression.forms.tracks.survey import Survey
from hydrodask.regression.forms.tracks.tracks import Record

# A second range, and the instruments for long waves, are this many times the first range.
WIDER = 3.0
_HARMONICS = 4
# The origin is the likely centre of a trap, unless it lies this near a side, or outside.
_CENTRAL = 0.1


def channels(record: Record, seen: Survey) -> list[Channel]:
    """Those that can be fitted before any other is known. A velocity is its own step."""
    kinds: list[Kind] = {
        "none": ["step"],
        "heading": ["step", "turn"],
        "director": ["step", "axis"],
        "velocity": ["turn"],
    }[record.state]  # type: ignore[assignment]
    if seen.turnover and not seen.flicker:
        kinds.append("growth")
    return [Channel(kind, species) for species in range(len(record.species)) for kind in kinds]


def candidates(kind: Kind, record: Record, seen: Survey, width: float) -> list[Effect]:
    """Simplest first. Without a `width`, neighbours play no part."""
    effects = basics(kind, record, seen)
    if width:
        first = interactions(kind, record, width)
        effects += first + [_denser(effect) for effect in first if kind != "axis"]
    if record.state == "velocity" and kind == "spread":
        return [Effect("one")]
    if kind == "step" or (kind == "turn" and record.state == "velocity"):
        effects += _drifts(record, seen)
    if carrier := _carrier(kind, record):
        effects += [Effect(carrier, profile=profile) for profile in _landscapes(record, seen)]
    if kind == "spread":
        effects += [Effect("along", axis=axis) for axis in range(1, record.dimensions)]
    return list(dict.fromkeys(effects))


def challengers(kind: Kind, record: Record, seen: Survey, width: float) -> list[Effect]:
    """The candidates, with higher powers, a second range and less usual couplings."""
    effects = candidates(kind, record, seen, width)
    if record.state == "velocity" and kind == "spread":
        return effects
    if width:
        first = interactions(kind, record, width)
        effects += [_denser(_denser(effect)) for effect in first]
        effects += [widened(effect) for effect in first]
    if kind == "step" and record.state == "heading" and record.dimensions == 2:
        effects.append(Effect("sideways"))
    if kind == "step" and record.state in ("heading", "director") and record.dimensions > 1:
        effects += [Effect("nematic", source=s, width=width) for s in _sources(record) if width]
    return list(dict.fromkeys(effects))


def basics(kind: Kind, record: Record, seen: Survey) -> list[Effect]:
    """The constants, and the pull of a harmonic trap."""
    if kind in ("spread", "growth"):
        return [Effect("one")]
    carrier = _carrier(kind, record)
    effects = [Effect(carrier)] if carrier else []
    if kind != "step" and record.dimensions == 2:
        effects.append(Effect("sideways"))
    if kind != "axis":
        effects += [Effect("along", axis=axis) for axis in range(record.dimensions)]
        if all(seen.bounded):
            effects.append(Effect("position", centre=_centre(record)))
    return effects


def interactions(kind: Kind, record: Record, width: float) -> list[Effect]:
    """Those of first order in the neighbours."""
    bases = []
    if kind in ("step", "turn"):
        bases.append("gradient")
        if record.state in ("heading", "velocity"):
            bases.append("polarity")
    if kind in ("turn", "axis") and record.state != "velocity" and record.dimensions > 1:
        bases.append("nematic")
    effects = [Effect(base) for base in bases]
    if carrier := _carrier(kind, record):
        effects.append(Effect(carrier, power=1))
    if kind == "turn" and record.dimensions == 2:
        effects.append(Effect("sideways", power=1))
    return [replace(each, source=s, width=width) for s in _sources(record) for each in effects]


def widened(effect: Effect) -> Effect:
    return effect.at_width(WIDER * effect.width)


def _sources(record: Record) -> range:
    return range(len(record.species))


def _denser(effect: Effect) -> Effect:
    return replace(effect, power=effect.power + 1)


def _carrier(kind: Kind, record: Record) -> str | None:
    """The base of the channel's own rate: of the speed, of the decay, or of a plain number."""
    if kind == "step":
        return "heading" if record.state == "heading" else None
    return "decay" if kind in ("turn", "axis") else "one"


def _centre(record: Record) -> tuple[float, ...]:
    bounds = record.domains[0].bounds
    if all(_CENTRAL < -lower / (upper - lower) < 1 - _CENTRAL for lower, upper in bounds):
        return (0.0,) * len(bounds)
    return tuple(float(f"{(lower + upper) / 2:.12g}") for lower, upper in bounds)


def _coordinates(record: Record, seen: Survey) -> dict[int, str]:
    """The bounded axes, each as a formula that is measured from the centre."""
    return {
        axis: f"({name}{-middle:+.12g})" if middle else name
        for axis, (name, middle) in enumerate(zip("xyz", _centre(record), strict=False))
        if seen.bounded[axis]
    }


def _radius_squared(record: Record, seen: Survey) -> str:
    return "(" + "+".join(f"{name}^2" for name in _coordinates(record, seen).values()) + ")"


def _waves(record: Record, seen: Survey, axis: int, harmonics: int) -> Iterator[str]:
    if not seen.bounded[axis]:
        for harmonic in range(1, harmonics + 1):
            wavenumber = 2 * math.pi * harmonic / record.domains[0].lengths[axis]
            yield from (f"{name}({wavenumber:.10g}*{'xyz'[axis]})" for name in ("sin", "cos"))


def _landscapes(record: Record, seen: Survey) -> list[str]:
    """The slow changes from place to place that a rate may have."""
    coordinates = list(_coordinates(record, seen).values())
    squares = [f"{name}^2" for name in coordinates]
    waves = [wave for axis in range(record.dimensions) for wave in _waves(record, seen, axis, 2)]
    radial = [_radius_squared(record, seen)] if len(coordinates) > 1 else []
    return [*coordinates, *radial, *squares, *waves]


def _drifts(record: Record, seen: Survey) -> list[Effect]:
    """Cubic traps, any quadratic flow, periodic potentials and periodic shear."""
    coordinates, effects = _coordinates(record, seen), []
    if all(seen.bounded):
        profile = _radius_squared(record, seen)
        effects.append(Effect("position", profile=profile, centre=_centre(record)))
    names = list(coordinates.values())
    pairs = combinations_with_replacement(names, 2)
    products = [*names, *(f"{a}^2" if a == b else f"{a}*{b}" for a, b in pairs)]
    for axis in range(record.dimensions):
        profiles = [*products, *([f"{coordinates[axis]}^3"] if axis in coordinates else [])]
        for other in range(record.dimensions):
            profiles += _waves(record, seen, other, _HARMONICS if other == axis else 1)
        effects += [Effect("along", profile=profile, axis=axis) for profile in profiles]
    return effects
