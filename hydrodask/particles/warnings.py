"""What the steps of a sample of tracks say against the way that the data were read."""

from dataclasses import dataclass

import numpy as np

from hydrodask.domain import Domain
from hydrodask.particles.cleaning import sample_stretches
from hydrodask.particles.links import link
from hydrodask.storage.particles import ParticleStore

# The client reads the sample, so frames larger than this go unchecked.
_LARGEST_FRAME = 500_000
# In σ. Random walks bias the continuity coefficient by under 1% at this step, and 8% at twice it.
_LONG_STEP = 0.5
_FEWEST_LEAPS = 5
_FEWEST_HEADINGS, _MOST_HEADINGS = 200, 20_000


@dataclass(frozen=True)
class _Steps:
    """From one frame to the next: the shift and its end (axis, step), and the angle at its end."""

    shift: np.ndarray
    end: np.ndarray
    angle: np.ndarray


def step_warnings(store: ParticleStore, domain: Domain, sigma: float, *, polar: bool) -> list[str]:
    """`polar` says that the particles' orientations will be taken as their headings."""
    if "id" not in store.variables or len(store.count) < 2 or store.count.max() > _LARGEST_FRAME:
        return []
    angled = polar and domain.dimensions == 2 and "theta" in store.variables
    steps = _sample_steps(store, domain, angled)
    if not steps.shift.size:
        return []
    lengths = np.linalg.norm(steps.shift, axis=0)
    typical = float(np.median(lengths))
    found = (
        _placeholder(steps.end[:, lengths > 10 * typical + min(domain.lengths) / 20]),
        _wrapping(steps, domain),
        _undersampling(typical, sigma),
        _misdirection(steps) if angled else None,
    )
    return [warning for warning in found if warning]


def _sample_steps(store: ParticleStore, domain: Domain, angled: bool) -> _Steps:
    parts = []
    for start, stop in sample_stretches(store):
        batch = store.read(start, stop, (*domain.axes, "id", *["theta"] * angled))
        links = link(batch, domain, max_gap=0)
        rows = np.flatnonzero(links.before >= 0)
        shift = links.slope.take(rows, axis=1) * np.diff(batch.time)[links.frame[rows] - 1]
        end = np.array([batch.columns[axis][rows] for axis in domain.axes])
        parts.append((shift, end, batch.columns["theta"][rows] if angled else np.empty(0)))
    return _Steps(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def _placeholder(landings: np.ndarray) -> str | None:
    """Half of the leaps that a placeholder causes end on it, and the others leave it."""
    places, counts = np.unique(landings, axis=1, return_counts=True)
    if len(places) < 2 or counts.max(initial=0) < max(_FEWEST_LEAPS, counts.sum() / 4):
        return None
    place = ", ".join(f"{value:g}" for value in places[:, counts.argmax()])
    return (
        f"Tracks keep leaping to exactly ({place}), which looks like the tracker's mark for a lost "
        "particle. It was read as a position: give that number to --missing."
    )


def _wrapping(steps: _Steps, domain: Domain) -> str | None:
    """Long steps that all span the box. Swapped identities would give shorter ones more often."""
    wrapped = []
    for axis, shift, side in zip(domain.axes, np.abs(steps.shift), domain.lengths, strict=True):
        crossings, long = (np.count_nonzero(shift > share * side) for share in (0.8, 0.3))
        if crossings >= max(_FEWEST_LEAPS, 0.9 * long):
            wrapped.append(axis)
    if not wrapped:
        return None
    return (
        f"Particles leave one edge and come back at the opposite one, along "
        f"{' and '.join(wrapped)}. If the box is periodic there, set --boundary and --box."
    )


def _undersampling(step: float, sigma: float) -> str | None:
    if step <= _LONG_STEP * sigma:
        return None
    return (
        f"A particle typically moves {step / sigma:.2g} σ between frames. The frames cannot follow "
        "the fields that closely, which may bias coefficients by more than their errors. Use a "
        f"--sigma above {step / _LONG_STEP:.2g}, or a faster frame rate."
    )


def _misdirection(steps: _Steps) -> str | None:
    """Angles that follow the motion closely, but in another convention."""
    stride = 1 + steps.angle.size // _MOST_HEADINGS
    (x, y), angle = steps.shift[:, ::stride], steps.angle[::stride]
    usable = np.isfinite(angle) & ((x != 0) | (y != 0))
    if usable.sum() < _FEWEST_HEADINGS:
        return None
    motion, heading = np.exp(1j * np.arctan2(y, x)[usable]), np.exp(1j * angle[usable])
    along, mirrored = np.mean(heading / motion), np.mean(heading * motion)
    otherwise = "or learn from velocities with --columns theta=none."
    if abs(mirrored) > abs(along) + 0.3:
        return (
            "The angles match the motion only when mirrored, so they turn against the axes of the "
            f"positions. Read them with --flip-angles, {otherwise}"
        )
    if abs(along) > 0.5 and abs(np.angle(along)) > np.pi / 3:
        return (
            f"The angles point {np.angle(along, deg=True):.0f}° away from the motion. If they "
            f"are headings, convert them to run from x towards y, {otherwise}"
        )
    if np.mean((heading / motion) ** 2).real > abs(along) + 0.3:
        return (
            "Particles move along their angle, but as often backwards as forwards. If it is an "
            f"axis with no head, use --fields rho,Q, {otherwise}"
        )
    return None
