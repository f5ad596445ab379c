"""A first look at the tracks: their scales, and whether they can be followed at all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from hydrodask.estimates.estimate import Unsuited
from hydrodask.parallel import map_tasks
from hydrodask.particles.links import NONE, link
from hydrodask.regression.forms.tracks.pieces import HALO, Piece, sample
from hydrodask.regression.forms.tracks.sharpness import sharpness
from hydrodask.regression.forms.tracks.tracks import Record, Tracks

_OBSERVATIONS = 120_000
_FRAMES_TIMES_PARTICLES = 30_000
# Fewer make no field, and no neighbours to tell an interaction by.
FEWEST_PARTICLES = 20
_FEWEST_WINDOWS = 100
_NEAREST = 8
_MOST_QUERIES = 2000
# A step this many times longer than nine in ten joins two different particles.
_JUMP = 10
# The margin lies a quarter beyond the distance that all but one window in a thousand cover.
_MARGIN_QUANTILE, _MARGIN_FACTOR = 0.999, 1.25
# Beyond this share of a periodic side, the shortest way round is often not the way taken.
_LONGEST_STEP = 0.4
# A periodic axis counts as bounded if next to nobody comes within this share of its seam.
_SEAM, _NOBODY = 0.02, 1e-3
# Tracks flicker if new ones end this many times as often as old ones, or this share comes back.
_YOUNG_DEATHS, _RETURNS = 2.0, 0.25


@dataclass(frozen=True)
class Survey:
    """`density` is that around a typical particle, by species. `diffusivity` is a rough one.

    `turnover` counts the tracks that start or end in the interior, per particle and time. With
    `flicker` they do so as detections that come and go, and not as births and deaths. A `bounded`
    axis has no traffic across a periodic seam. `extent` is the size of the occupied region, and
    `places` holds some positions.
    """

    interval: float
    particles: float
    density: tuple[float, ...]
    diffusivity: float
    turnover: float
    flicker: bool
    has_head: bool
    bounded: tuple[bool, ...]
    extent: float
    places: np.ndarray

    @property
    def spacing(self) -> float:
        return float(sum(self.density) ** (-1 / len(self.bounded)))


def survey(record: Record, pieces: Sequence[Piece]) -> tuple[Record, Survey]:
    """The record with its margin, its longest step and its sharpness, and what was seen."""
    particles = float(np.mean([store.count.mean() for store in record.stores]))
    if particles < FEWEST_PARTICLES:
        raise Unsuited(
            f"A frame holds {particles:.0f} particles, too few to make a field. Record at least "
            f"{FEWEST_PARTICLES}, and better some hundreds."
        )
    frames = record.stride * max(HALO, int(_FRAMES_TIMES_PARTICLES / particles))
    pieces = sample(pieces, _OBSERVATIONS, frames)
    oriented = replace(record, state="heading" if record.orientation else "none")
    seen = _joined(map_tasks("survey tracks", _motion, pieces, oriented))
    if len(seen["step"]) < _FEWEST_WINDOWS:
        raise Unsuited(
            f"Only {len(seen['step'])} particles could be followed through {HALO} evenly spaced "
            "frames. Record more frames, or link the tracks with a wider search range."
        )
    length = np.linalg.norm(seen["step"], axis=1)
    max_speed = _JUMP * float(np.quantile(length / seen["interval"], 0.9))
    if not max_speed:
        raise Unsuited("The particles do not move. Record for longer, with frames further apart.")
    usual = length <= max_speed * seen["interval"]
    _check_periods(record, np.abs(seen["step"][usual]))
    interval = float(np.median(seen["interval"]))
    reach = seen["reach"][seen["reach"] < max_speed * interval]
    margin = _MARGIN_FACTOR * float(np.quantile(reach, _MARGIN_QUANTILE))
    record = replace(record, margin=margin, max_speed=max_speed)
    if record.orientation:
        record = replace(record, sharpness=sharpness(seen["headings"]))

    counted = _joined(map_tasks("count track ends", _ends, pieces, replace(record, state="none")))
    old, old_ends, young, young_ends, returns = counted["ends"].sum(axis=0)
    expected = young * old_ends / max(old, 1)
    ends = old_ends + young_ends
    shares = np.bincount(seen["species"], minlength=len(record.species)) / len(seen["species"])
    places = seen["places"]
    return record, Survey(
        interval=interval,
        particles=particles,
        density=tuple((float(np.median(seen["density"])) * shares).tolist()),
        diffusivity=float(np.mean(seen["step"][usual] ** 2) / (2 * interval)),
        turnover=float((young + ends) / max(old + young, 1) / interval),
        flicker=bool(
            young_ends > _YOUNG_DEATHS * expected + 4 * math.sqrt(expected + 1)
            or returns > _RETURNS * ends
        ),
        has_head=_has_head(seen["heading"], seen["flips"]),
        bounded=_bounded(record, places),
        extent=float(np.ptp(places, axis=0).max()),
        places=places.T,
    )


def _joined(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _motion(piece: Piece, record: Record) -> dict[str, np.ndarray]:
    tracks = Tracks(piece, record)
    heading = tracks.heading
    # Particles without an orientation still have steps.
    tracks.record = replace(record, state="none")
    first, start, middle, _ = windows = tracks.windows
    path = tracks.step[:, first] + tracks.step[:, start] + tracks.step[:, middle]
    batch = record.stores[piece.run].read(piece.start, piece.start + 1, tracks.domain.axes)
    crowd = np.array(list(batch.columns.values()), dtype=float).T
    crowd = crowd[np.isfinite(crowd).all(axis=1)]
    places = crowd[:: max(1, len(crowd) // _MOST_QUERIES)]
    return {
        "step": tracks.step[:, start].T,
        "interval": tracks.interval[tracks.frame[start]],
        "reach": np.linalg.norm(path, axis=0),
        "species": tracks.species[start].astype(int),
        "heading": heading[:, start].T,
        "headings": heading[:, windows].T,
        "flips": np.sum(heading[:, start] * heading[:, middle], axis=0) < 0,
        "places": places,
        "density": _densities(crowd, places),
    }


def _densities(crowd: np.ndarray, places: np.ndarray) -> np.ndarray:
    nearest, dimensions = min(_NEAREST, len(crowd) - 1), crowd.shape[1]
    if nearest < 1:
        return np.empty(0)
    radius = KDTree(crowd, balanced_tree=False).query(places, [nearest + 1])[0][:, 0]
    ball = math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    return nearest / (ball * radius[radius > 0] ** dimensions)


def _ends(piece: Piece, record: Record) -> dict[str, np.ndarray]:
    tracks = Tracks(piece, record)
    counted = tracks.interior & (tracks.frame > 0) & (tracks.frame < len(tracks.time) - 1)
    young, ending = tracks.before == NONE, tracks.after == NONE
    returning = ending & (link(tracks.batch, tracks.domain, max_gap=HALO).after >= 0)
    kinds = (~young, ~young & ending, young, young & ending, returning)
    return {"ends": np.array([[np.count_nonzero(kind & counted) for kind in kinds]])}


def _check_periods(record: Record, steps: np.ndarray) -> None:
    domain = record.domains[0]
    for axis, longest in enumerate(np.quantile(steps, _MARGIN_QUANTILE, axis=0)):
        if domain.periodic[axis] and longest > _LONGEST_STEP * domain.lengths[axis]:
            raise Unsuited(
                f"Particles move up to {longest:.3g} between frames, so far in a periodic box of "
                f"{domain.lengths[axis]:.3g} that their way round is unknown. Record at a higher "
                "frame rate."
            )


def _has_head(heading: np.ndarray, flips: np.ndarray) -> bool:
    """Not so if the angles keep to half a circle, and jump across it from end to end."""
    heading = heading[np.isfinite(heading).all(axis=1)]
    if heading.shape[1] < 2 or not flips.any():
        return True
    slack = 1e-3
    return not ((heading.min(axis=0) > -slack) | (heading.max(axis=0) < slack)).any()


def _bounded(record: Record, places: np.ndarray) -> tuple[bool, ...]:
    domain, bounded = record.domains[0], []
    for axis, values in enumerate(places.T):
        along = (values - domain.bounds[axis][0]) / domain.lengths[axis]
        at_seam = np.mean(np.abs(along - 0.5) > 0.5 - _SEAM)
        bounded.append(not domain.periodic[axis] or bool(at_seam < _NOBODY))
    return tuple(bounded)
