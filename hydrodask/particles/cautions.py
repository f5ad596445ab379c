"""What the steps of a sample of tracks say against the chosen boundary and kernel."""

import numpy as np

from hydrodask.domain import Domain
from hydrodask.particles.cleaning import sample_stretches
from hydrodask.particles.links import link
from hydrodask.storage.particles import ParticleStore

# The client reads the sample, so frames larger than this go unchecked.
_LARGEST_FRAME = 500_000
# In σ. Random walks bias the continuity coefficient by under 1% at this step, and 8% at twice it.
_LONG_STEP = 0.5
_FEWEST_CROSSINGS = 5


def step_warnings(store: ParticleStore, domain: Domain, sigma: float) -> list[str]:
    if "id" not in store.variables or len(store.count) < 2 or store.count.max() > _LARGEST_FRAME:
        return []
    steps = np.abs(np.hstack([_steps(store, domain, *each) for each in sample_stretches(store)]))
    if not steps.size:
        return []
    warnings = []
    shares = steps / np.array(domain.lengths)[:, None]
    if wrapped := [axis for axis, each in zip(domain.axes, shares, strict=True) if _wraps(each)]:
        warnings.append(
            f"Particles leave one edge and come back at the opposite one, along "
            f"{' and '.join(wrapped)}. If the box is periodic there, set --boundary and --box."
        )
    typical = float(np.median(np.linalg.norm(steps, axis=0)))
    if typical > _LONG_STEP * sigma:
        warnings.append(
            f"A particle typically moves {typical / sigma:.2g} σ between frames. The frames cannot "
            "follow the fields that closely, which may bias coefficients by more than their "
            f"errors. Use --sigma {typical / _LONG_STEP:.2g} or more, or a faster frame rate."
        )
    return warnings


def _steps(store: ParticleStore, domain: Domain, start: int, stop: int) -> np.ndarray:
    """Displacements (axis, step) from one frame to the next."""
    batch = store.read(start, stop, (*domain.axes, "id"))
    links = link(batch, domain, max_gap=0)
    linked = links.before >= 0
    return links.slope[:, linked] * np.diff(batch.time)[links.frame[linked] - 1]


def _wraps(shares: np.ndarray) -> bool:
    """Whether long steps span the box. Swapped identities would give shorter ones more often."""
    crossings = np.count_nonzero(shares > 0.8)
    return bool(crossings >= max(_FEWEST_CROSSINGS, 0.9 * np.count_nonzero(shares > 0.3)))
