"""Whether the data break what a library assumes: mirror symmetry, or conserved numbers."""

import numpy as np

from hydrodask.fields.derivatives import read_frames
from hydrodask.fields.spectra import spatial_mean
from hydrodask.storage.fields import FieldStore
from hydrodask.terms.expansion import by_parts, expand
from hydrodask.terms.library import Library

_LOOKS = 8
# In mirror-symmetric data, a vector's change has no correlation with its perpendicular.
_TURNING = 0.15
# Tracking loses and finds particles. A count that changes by more than the first share, and
# correlates with time by more than the second, is growth or death.
_DRIFT, _STEADILY = 0.1, 0.9


def broken_assumptions(
    store: FieldStore, library: Library, window: tuple[float, float]
) -> list[str]:
    """Warnings, from a few pairs of successive frames within the window."""
    first, last = np.searchsorted(store.time, window).clip(max=len(store.time) - 2)
    starts = np.linspace(first, last, _LOOKS).astype(int).tolist()
    looks = [read_frames(store, start, start + 2, library.equations).values for start in starts]
    terms = [term for each in library.equations.values() for term in each]
    mirrored = library.space.dimensions == 2 and not any(term.chiral for term in terms)
    closed = store.domain.is_closed
    warnings = []
    for name, own in library.equations.items():
        if mirrored and (name, (0,)) in looks[0]:
            turning = np.mean([_turning(look[name, (0,)], look[name, (1,)]) for look in looks])
            if abs(turning) > _TURNING:
                sense = "anticlockwise" if turning > 0 else "clockwise"
                warnings.append(
                    f"{name} keeps turning {sense}, which no term of this mirror-symmetric "
                    "library can describe. Add --chiral."
                )
        if closed and store.variable_attrs[name].get("density") and _conserves(own, library):
            totals = [spatial_mean(look[name, ()], store) for look in looks]
            if abs(totals[-1] - totals[0]) > _DRIFT * max(totals) and (
                abs(np.corrcoef(starts, totals)[0, 1]) > _STEADILY
            ):
                warnings.append(
                    f"The mean of {name} goes from {totals[0]:.3g} to {totals[-1]:.3g} in a closed "
                    "box, but every term of its library conserves it. If particles divide or die, "
                    "add --conserved none."
                )
    return warnings


def _turning(x: np.ndarray, y: np.ndarray) -> float:
    """The correlation of a vector's change over one frame with its own perpendicular."""
    dx, dy = x[1] - x[0], y[1] - y[0]
    size = np.sqrt(np.sum(x[0] ** 2 + y[0] ** 2) * np.sum(dx**2 + dy**2))
    return float(np.sum(x[0] * dy - y[0] * dx) / size) if size else 0.0


def _conserves(terms: tuple, library: Library) -> bool:
    dimensions = library.space.dimensions
    parts = (by_parts(expand(term, library.space)[()], dimensions) for term in terms)
    return not any(each.get((0,) * dimensions) for each in parts)
